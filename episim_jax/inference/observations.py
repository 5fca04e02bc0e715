"""Case data, and what in the model each series measures."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from episim_jax.errors import InputError, located, one_of, shorten, warn
from episim_jax.model.expression import Expression
from episim_jax.model.model import Model
from episim_jax.model.outputs import read_quantity
from episim_jax.model.values import read_table


class Series(NamedTuple):
    column: str
    quantity: Expression
    is_flow: bool  # observed as its total since the previous row, and otherwise as a level
    group: int | None  # None for the sum over any groups


class Observations(NamedTuple):
    series: tuple[Series, ...]
    times: np.ndarray  # the start, then each row's time
    values: np.ndarray  # rows by series, NaN where missing
    origin: Any  # the date at time 0, if the data have dates


def read_observations(model: Model, data: Any, observe: Mapping[str, str], start: Any) -> Observations:
    import pandas as pd

    frame = (
        data.to_frame() if isinstance(data, pd.Series) else pd.DataFrame(data) if isinstance(data, Mapping) else data
    )
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError(f"expected a DataFrame indexed by time, as read_cases gives, not {shorten(data)}")
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        if not (named := [name for name in ("time", "date", "day") if name in frame]):
            raise InputError('the data have no times: set their index, or add a column "time" or "date"')
        frame = frame.set_index(named[0])
    with located("observe"):
        series = tuple(
            _read_series(model, one_of("column", column, frame.columns), text)
            for column, text in read_table(observe).items()
        )
        if not series:
            raise InputError('name at least one column, as in {"cases": "infection"}')
    times, first, origin = _read_times(frame.index, start)
    order = np.argsort(times)
    times, labels = times[order], frame.index[order]
    if not np.isfinite(times).all() or (np.diff(times) == 0).any():
        raise InputError("the data's times must be distinct, and none may be missing")
    if times[0] < first:
        raise InputError(f"the data begin at {labels[0]}, before the start; drop those rows or start earlier")
    try:
        values = frame[[item.column for item in series]].to_numpy(dtype=float, na_value=np.nan)[order]
    except (TypeError, ValueError):
        raise InputError("the observed columns must hold numbers; read_cases converts text") from None
    for index, item in enumerate(series):
        if item.is_flow and times[0] == first and not np.isnan(values[0, index]):
            warn(
                f"the first value of '{item.column}' is a total up to the start itself, and is left out; "
                "start earlier to use it"
            )
            values[0, index] = np.nan
        if np.isnan(values[:, index]).all() or np.isinf(values[:, index]).any():
            raise InputError(f"the column '{item.column}' has no values, or has an infinite one")
    return Observations(series, np.append(first, times), values, origin)


def _read_series(model: Model, column: str, text: Any) -> Series:
    with located(column):
        group = None
        if model.groups and isinstance(text, str) and text.endswith("]"):
            text, _, label = text[:-1].partition("[")
            group = model.groups.index(one_of("group", label, model.groups))
        quantity = read_quantity(model, text)
    is_flow = quantity.text in model.flows
    if not is_flow and not set(quantity.names).isdisjoint(model.flows):
        warn(f"'{quantity.text}' is read as a rate, not a total. For a share of a flow's total, use reporting=.")
    return Series(column, quantity, is_flow, group)


def _read_times(index: Any, start: Any) -> tuple[np.ndarray, float, Any]:
    import pandas as pd

    if pd.api.types.is_numeric_dtype(index):
        if not isinstance(start, numbers.Real | None):
            raise InputError(f"start: the data's times are numbers, so this must be one too, not {shorten(start)}")
        return index.to_numpy(dtype=float), float(start or 0), None
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601")).tz_localize(None)
        if isinstance(start, numbers.Real):
            raise TypeError
        origin = dates.min() if start is None else pd.to_datetime(start, format="ISO8601").tz_localize(None)
    except (TypeError, ValueError):
        raise InputError(
            "the data's times and `start` must both be numbers, or both dates such as 2020-03-01"
        ) from None
    return ((dates - origin) / pd.Timedelta(days=1)).to_numpy(dtype=float), 0.0, origin
