"""SBML Levels 2 and 3, in and out, through python-libsbml."""

import importlib.util

from episim_jax.errors import InputError

# The namespace of the annotation that carries what SBML has no word for: which species are infected.
NAMESPACE = "urn:episim-jax:model:1"


def require_libsbml() -> None:
    if importlib.util.find_spec("libsbml") is None:
        raise InputError(
            'SBML needs python-libsbml. Install it with: pip install python-libsbml (or ".[sbml]" in a clone)'
        )


def unsupported(feature: str) -> InputError:
    return InputError(f"{feature} is not supported, so the model cannot be imported faithfully")
