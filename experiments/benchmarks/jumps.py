"""The Markov SIR from (990, 10, 0) to t = 200. The error is that of mean final S, relative to the ODE's 58.8."""

import numpy as np

from experiments.benchmarks.timing import CORES

PATHS = 20_000


def episim(paths=PATHS):
    import episim_jax as ep

    model = ep.load("sir")
    return lambda: ep.ensemble(model, [0, 200], paths=paths, method="gillespie").mean["S"][-1]


def numba():
    from concurrent.futures import ThreadPoolExecutor

    import numba as nb

    @nb.njit(fastmath=True, nogil=True, error_model="numpy")
    def block(rng, size):
        total = 0.0
        for _ in range(size):
            S, I, t = 990.0, 10.0, 0.0
            while I > 0:
                infection = 0.0003 * S * I
                rate = infection + 0.1 * I
                t += rng.standard_exponential() / rate
                if t > 200:
                    break
                infects = rng.random() * rate < infection
                S, I = S - infects, I + 2 * infects - 1
            total += S
        return total / size

    pool = ThreadPoolExecutor(CORES)
    return lambda: np.mean(
        list(pool.map(lambda s: block(np.random.Generator(np.random.SFC64(s)), PATHS // CORES), range(CORES)))
    )


CONTENDERS = {"episim_jax": episim, "Numba": numba, "episim_jax, 10x": lambda: episim(10 * PATHS)}


def error(mean):
    return abs(mean / 58.8 - 1)
