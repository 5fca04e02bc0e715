"""The model as a dynamical system on one flat vector: compartments in order, groups within each."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.errors import InputError, one_of
from episim_jax.model.model import Model, assign
from episim_jax.model.scope import Scope, State, initial_state
from episim_jax.model.structure import Structure

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]


def flatten(structure: Structure, state: Mapping[str, Any], xp: Any = jnp) -> Vector:
    return xp.stack([state[name] for name in structure.compartments]).reshape(-1)


def unflatten(structure: Structure, x: Any) -> State:
    return dict(zip(structure.compartments, x.reshape(-1, *structure.shape), strict=True))


def readable(structure: Structure, x: Any) -> dict[str, Any]:
    """A state for a result: floats by compartment, or arrays over the groups."""
    state = unflatten(structure, np.array(x, dtype=float))
    return state if structure.groups else {name: float(value) for name, value in state.items()}


def mask(structure: Structure, names: Iterable[str]) -> np.ndarray:
    """Marks the entries of the flat state that belong to the named compartments."""
    chosen = set(names)
    return np.repeat([name in chosen for name in structure.compartments], structure.width)


def spread(y: Vector, where: np.ndarray) -> Vector:
    """A vector with y in the marked places and zero elsewhere. It gathers, as a fused kernel cannot scatter."""
    if where.all() or not where.any():
        return y if y.size else jnp.zeros(where.size)
    return jnp.where(where, y[np.maximum(np.cumsum(where) - 1, 0)], 0.0)


def start_vector(model: Model, xp: Any = jnp) -> Vector:
    return flatten(model._structure, initial_state(model, xp), xp)


def scope_at(model: Model, x: Any, xp: Any = jnp) -> Scope:
    return Scope(model, known=unflatten(model._structure, x), xp=xp)


# These two are jitted so that a kernel which calls them many times traces the model only once.
@jax.jit
def vector_field(model: Model, x: Vector) -> Vector:
    """dx/dt of a system that does not change in time."""
    return flatten(model._structure, scope_at(model, x).derivative())


@jax.jit
def turnover(model: Model, x: Vector) -> tuple[Vector, Vector]:
    """The total inflow and outflow of each entry. A negative rate counts as a flow the other way."""
    structure, scope = model._structure, scope_at(model, x)
    inflow, outflow = ({name: jnp.zeros(structure.shape) for name in structure.compartments} for _ in "io")
    for name in structure.compartments if structure.routes else ():
        inflow[name], outflow[name] = scope.migration(name)
    for flow in structure.flows:
        for name, change in flow.changes.items():
            amount = change * scope[flow.name]
            inflow[name] += jnp.where(amount > 0, amount, 0.0)
            outflow[name] += jnp.where(amount > 0, 0.0, -amount)
    return flatten(structure, inflow), flatten(structure, outflow)


def split_label(model: Model, label: str) -> tuple[str, int | None]:
    """A parameter or compartment, and the index of the group in a label such as `beta[young]`."""
    structure = model._structure
    name, bracket, group = str(label).partition("[")
    if name in structure.names and name not in structure.parameters + structure.compartments:
        raise InputError(f"'{name}' is a {structure.names[name]}; only parameters and initial values can vary")
    one_of("parameter or compartment", name, structure.parameters + structure.compartments)
    if not bracket:
        return name, None
    return name, structure.groups.index(one_of("group", group.removesuffix("]"), structure.groups))


def value_of(model: Model, label: str) -> np.ndarray:
    """The present value of a parameter or an initial value."""
    name, group = split_label(model, label)
    value = np.asarray(model.parameters[name] if name in model.parameters else initial_state(model, np)[name])
    return value if group is None or not value.ndim else np.asarray(value[group])


def vary(model: Model, numbers: Mapping[str, Any]) -> Model:
    """The model with parameters and initial values set by label. The numbers may be traced."""
    places = {label: split_label(model, label) for label in numbers}
    model = assign(model, {name: numbers[label] for label, (name, group) in places.items() if group is None})
    for label, (name, group) in places.items():
        if group is not None:
            others = model.parameters[name] if name in model.parameters else model.initial[name]
            model = assign(model, {name: jnp.where(np.arange(len(model.groups)) == group, numbers[label], others)})
    return model
