from episim_jax.cli import main

main()
