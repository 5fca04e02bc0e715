"""The greatest value along a trajectory, located between the solver's steps.

Each step is summarised by the quartic through five equally spaced values. The step with the highest
estimate is kept, and its quartic is maximised once, at the end.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.solve.steppers import combine

FRACTIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(FRACTIONS, increasing=True))[1:, 1:]


class Peak(NamedTuple):
    estimate: Array
    t: Array
    dt: Array
    values: tuple[Array, ...]


def no_peak(like: Array) -> Peak:
    zero = jnp.zeros_like(like)
    return Peak(zero - jnp.inf, zero, zero, (zero,) * len(FRACTIONS))


def _quartic(values: Sequence[Array]) -> list[Array]:
    rises = [(value - values[0],) for value in values[1:]]
    return [values[0], *(combine(list(row), rises)[0] for row in _TO_COEFFICIENTS)]


def _at(coefficients: Sequence[Array], x: Array | float) -> Array:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _slope(coefficients: Sequence[Array], x: Array | float) -> Array:
    return _at([power * c for power, c in enumerate(coefficients)][1:], x)


def highest(best: Peak, t: Array, dt: Array, values: Sequence[Array], is_accepted: Array) -> Peak:
    """The better of the best step so far and this one. A NaN, once seen, stays."""
    quartic = _quartic(values)
    first, last = _slope(quartic, 0.0), _slope(quartic, 1.0)
    turn = jnp.where((first > 0) & (last < 0), first / (first - last), 0.0)
    estimate = functools.reduce(jnp.maximum, values, _at(quartic, turn))
    is_better = is_accepted & ((estimate > best.estimate) | jnp.isnan(estimate))
    return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), Peak(estimate, t, dt, tuple(values)), best)


def located(best: Peak) -> tuple[Array, Array]:
    """The peak's height and time, by bisection on the slope around the highest of the five values."""
    quartic = _quartic(best.values)
    top, x = best.values[0], jnp.zeros_like(best.t)
    for value, fraction in zip(best.values, FRACTIONS, strict=True):
        top, x = jnp.maximum(top, value), jnp.where(value > top, fraction, x)

    def halve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        x, width = search
        return jnp.clip(x + width * jnp.sign(_slope(quartic, x)), 0.0, 1.0), width / 2

    x, _ = jax.lax.fori_loop(0, 40, halve, (x, jnp.asarray(0.125, x.dtype)))
    return jnp.maximum(_at(quartic, x), top), best.t + x * best.dt + 0 * top
