"""sir-logistic by Euler-Maruyama, dt = 0.01 to t = 20. The error is that of mean I, relative to 1.366."""

import numpy as np

from experiments.benchmarks.timing import CORES

PATHS, STEPS, DT = 16_384, 2000, 0.01
CENTRE = 0.857302368, 1.024054127


def drift(S, I, R):
    infection, recovery = 0.8 * S * I / (1 + 0.1 * I), 0.2 * I + 0.3 * I / (1 + 0.1 * I)
    return 0.75 * S - 0.008 * S * S - infection, infection - recovery - 0.15 * I, recovery - 0.05 * R


def episim(paths=PATHS, **options):
    import episim_jax as ep

    model = ep.load("sir-logistic")
    return lambda: ep.ensemble(model, [0, 20], paths=paths, solver="euler", dt=DT, **options).mean["I"][-1]


def vmapped_diffrax():
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def noise(t, y, _):
        return lineax.DiagonalLinearOperator(jnp.array([0.01, 0.04, 0]) * (y - jnp.array([*CENTRE, 0])))

    def path(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(drift(*y))),
            diffrax.ControlTerm(noise, diffrax.UnsafeBrownianPath((3,), key)),
        )
        start = jnp.array([1.0, 1.5, 0.0])
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 20, DT, start, adjoint=diffrax.ForwardMode()).ys[0, 1]

    run, keys = jax.jit(jax.vmap(path)), jax.random.split(jax.random.key(0), PATHS)
    return lambda: float(run(keys).mean())


def numpy():
    """Vectorised over blocks that stay in the cache, one block to a thread."""
    from concurrent.futures import ThreadPoolExecutor

    def block(seed):
        rng, size = np.random.Generator(np.random.SFC64(seed)), PATHS // CORES
        S, I, R = np.full(size, 1.0), np.full(size, 1.5), np.zeros(size)
        for _ in range(STEPS):
            (dS, dI, dR), (a, b) = drift(S, I, R), rng.standard_normal((2, size))
            S, I, R = (
                S + DT * dS + 0.001 * (S - CENTRE[0]) * a,
                I + DT * dI + 0.004 * (I - CENTRE[1]) * b,
                R + DT * dR,
            )
        return I.mean()

    pool = ThreadPoolExecutor(CORES)
    return lambda: np.mean(list(pool.map(block, range(CORES))))


def numba():
    from concurrent.futures import ThreadPoolExecutor

    import numba as nb

    field = nb.njit(drift, fastmath=True, inline="always", error_model="numpy")

    @nb.njit(fastmath=True, nogil=True, error_model="numpy")
    def block(rng, size):
        total = 0.0
        for _ in range(size // 64):  # blocks of paths, so that the arithmetic vectorises
            S, I, R = np.full(64, 1.0), np.full(64, 1.5), np.zeros(64)
            for _ in range(STEPS):
                z = rng.standard_normal(128)
                for k in range(64):
                    dS, dI, dR = field(S[k], I[k], R[k])
                    S[k] += DT * dS + 0.001 * (S[k] - CENTRE[0]) * z[k]
                    I[k] += DT * dI + 0.004 * (I[k] - CENTRE[1]) * z[64 + k]
                    R[k] += DT * dR
            total += I.sum()
        return total / size

    pool = ThreadPoolExecutor(CORES)
    return lambda: np.mean(
        list(pool.map(lambda s: block(np.random.Generator(np.random.SFC64(s)), PATHS // CORES), range(CORES)))
    )


CONTENDERS = {
    "episim_jax": episim,
    "vmapped Diffrax": vmapped_diffrax,
    "NumPy": numpy,
    "Numba": numba,
    "episim_jax, 10x": lambda: episim(10 * PATHS),
}


def error(mean):
    return abs(mean / 1.366 - 1)
