"""The times at which a model changes abruptly, known before it is solved.

They come from schedules, from events' `at`, and from comparisons that are linear in time, such as `t > 20`.
A solver stops at each, and tells the model which have been `passed`. Judging that by t alone would put
the end of a step on the wrong side of the switch.
"""

import functools
import graphlib
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from episim_jax.errors import warn
from episim_jax.model import operators
from episim_jax.model.expression import COMPARISONS, Expression, Node
from episim_jax.model.scope import Scope
from episim_jax.model.structure import Structure

if TYPE_CHECKING:
    from episim_jax.model.model import Model

# How a quantity depends on time. Each class includes those before it.
CONSTANT, LINEAR, CURVED, STATEFUL = 0, 1, 2, 3


class Switches:
    """All of a model's switch times, in one array that gradients flow through."""

    def __init__(self, model: "Model", extra: tuple[Expression, ...] = (), xp: Any = jnp) -> None:
        structure = model._structure
        start, later = Scope(model, 0.0, xp=xp), Scope(model, 1.0, xp=xp)
        parts: dict[Any, Any] = {}
        self.model, self.xp = model, xp
        self.sides: dict[str, tuple[Any, Any]] = {}
        if model._frozen_at is None:
            for name, schedule in zip(structure.schedules, model._schedules, strict=True):
                if not schedule.times_of:
                    parts[name] = schedule.times.resolve(start.evaluate, xp)
            for event in structure.events:
                if event.at:
                    parts[event] = xp.stack([xp.asarray(start.evaluate(time)) for time in event.at])
            for node in _time_comparisons(structure, extra):
                gap, later_gap = (s.evaluate(node.args[0]) - s.evaluate(node.args[1]) for s in (start, later))
                slope = xp.asarray(later_gap - gap)
                is_flat = slope == 0
                parts[node.value] = xp.where(is_flat, math.inf, -gap / xp.where(is_flat, 1.0, slope))
                before, after = (xp.where(is_flat, gap, sign * slope) for sign in (-1, 1))
                self.sides[node.value] = tuple(operators.apply(node.op, [g, 0.0], xp) for g in (before, after))
        ends = np.cumsum([0, *(part.size for part in parts.values())])
        self.places = {key: (slice(*ends[i : i + 2]), part.shape) for i, (key, part) in enumerate(parts.items())}
        for name, schedule in zip(structure.schedules, model._schedules, strict=True):
            if schedule.times_of in self.places:
                self.places[name] = self.places[schedule.times_of]
        pieces = [part.reshape(-1) for part in parts.values()]
        self.times: Float[Array, " switches"] = xp.concatenate(pieces) if pieces else xp.zeros(0)

    def next_after(self, t: Any, end: Any) -> Any:
        """The first switch later than t, or `end` if that comes sooner."""
        if not self.places:
            return end
        return jnp.minimum(jnp.min(jnp.where(self.times > t, self.times, jnp.inf)), end)

    def scope(
        self,
        t: Any,
        state: Mapping[str, Any],
        passed: Bool[Array, " switches"],
        settled: Mapping[str, Any] | None = None,
    ) -> Scope:
        """The model at (t, state), on the side of each switch that `passed` gives."""
        marks = {key: passed[place].reshape(shape) for key, (place, shape) in self.places.items()}
        marks |= {text: self.xp.where(marks[text], after, before) for text, (before, after) in self.sides.items()}
        return Scope(self.model, t, state, marks | dict(settled or {}), self.xp)


def time_dependence(structure: Structure, root: Node) -> int:
    """CONSTANT, LINEAR or CURVED in time, or STATEFUL if the state enters other than through switches."""
    return root.fold(functools.partial(_classify, _classes(structure)))


@functools.lru_cache(maxsize=64)
def _classes(structure: Structure) -> dict[str, int]:
    classes = {} if "t" in structure.names else {"t": LINEAR}
    classes |= dict.fromkeys(structure.schedules, CURVED) | dict.fromkeys(structure.variables, STATEFUL)
    graph = {name: formula.names for name, formula in structure.formulas.items()}
    for name in graphlib.TopologicalSorter(graph).static_order():
        if isinstance(formula := structure.formulas.get(name), Expression):
            classes[name] = formula.root.fold(functools.partial(_classify, classes))
        elif formula is not None:
            worst = max((classes.get(other, CONSTANT) for other in formula.names), default=CONSTANT)
            classes[name] = max(worst, CURVED) if worst else CONSTANT
    return classes


def _classify(classes: Mapping[str, int], node: Node, args: list[int]) -> int:
    if node.op in ("name", "time"):
        return LINEAR if node.op == "time" else classes.get(node.value, CONSTANT)
    worst = max(args, default=CONSTANT)
    keeps_linear = (
        node.op in ("+", "-", "neg") or (node.op == "*" and min(args) == CONSTANT) or (node.op == "/" and not args[1])
    )
    return worst if keeps_linear or worst == CONSTANT else max(worst, CURVED)


def _expressions(structure: Structure) -> Iterator[tuple[str, Expression]]:
    yield from ((name, f) for name, f in structure.formulas.items() if isinstance(f, Expression))
    yield from structure.noise
    yield from ((event.name, event.when) for event in structure.events if event.when)


def _operand_dependence(structure: Structure, node: Node) -> int:
    return max(time_dependence(structure, arg) for arg in node.args)


@functools.lru_cache(maxsize=64)
def _time_comparisons(structure: Structure, extra: tuple[Expression, ...]) -> tuple[Node, ...]:
    expressions = (*(expression for _, expression in _expressions(structure)), *extra)
    nodes = {node.value: node for expression in expressions for node in expression.calls(*COMPARISONS)}
    return tuple(node for node in nodes.values() if _operand_dependence(structure, node) == LINEAR)


def hidden_jumps(structure: Structure, expression: Expression) -> bool:
    """Whether an expression jumps at times that are not switches, as `sin(t) > 0` and `floor(t)` do."""
    return any(
        _operand_dependence(structure, node) in ((CURVED,) if node.op in COMPARISONS else (LINEAR, CURVED))
        for node in expression.calls(*COMPARISONS, "floor", "ceil")
    )


def warn_of_hidden_jumps(structure: Structure) -> None:
    for name, expression in _expressions(structure):
        if hidden_jumps(structure, expression):
            warn(
                f"'{name}' jumps at times that cannot be known in advance, so a solver may step over a short "
                "pulse. Write it as a schedule or with comparisons such as t > 20, or set max_step."
            )
