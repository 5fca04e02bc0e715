"""The result of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from episim_jax.display import Block, Result, plain, series_dataset, series_table
from episim_jax.errors import InputError
from episim_jax.model.model import Model
from episim_jax.model.values import is_traced

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """Summaries of `count` random paths.

    `mean`, `std`, `standard_error` and `quantile(q)` are by compartment, along `times` and any groups.
    `extinct` is the share of paths with nobody infected at each time. `quantile_error` bounds a quantile's
    error in rank, as a share of the paths; it is 0 where every path was used.

    `peak` (of everyone infected), `final_size` (all new infections) and `final` (by compartment, summed over
    groups) have one value for each path. `paths` holds the ones kept whole: paths, times, groups.
    `hit_zero` counts the paths that met the rule at zero, and `failed` those that blew up and were left out.
    """

    model: Model
    times: np.ndarray
    method: str
    solver: str | None
    dt: float | None
    seed: int
    count: int
    failed: int
    hit_zero: int
    mean: dict[str, Any]
    std: dict[str, Any]
    extinct: np.ndarray
    quantile_error: float
    peak: np.ndarray
    final_size: np.ndarray
    final: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    _points: Any  # compartments, times, groups, then the values or their sketch

    @property
    def standard_error(self) -> dict[str, Any]:
        """The Monte Carlo error of the mean."""
        return {name: std / self.count**0.5 for name, std in self.std.items()}

    def quantile(self, q: float | Sequence[float]) -> dict[str, Any]:
        """The value that a share q of the paths lie below, at each time."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"a quantile is between 0 and 1, not {q}")
        if is_traced(self._points):
            values: Any = jnp.quantile(self._points, jnp.asarray(q), axis=-1)
        else:  # a sketch's points sit at the middles of equal shares
            values = np.quantile(self._points, q, axis=-1, method="hazen" if self.quantile_error else "linear")
        return dict(zip(self.model.compartments, values.swapaxes(0, np.ndim(q)), strict=True))

    def _series(self) -> dict[str, Any]:
        statistics = {"mean": self.mean, "std": self.std, "standard_error": self.standard_error}
        statistics |= {f"q{100 * q:02.0f}": self.quantile(q) for q in (0.05, 0.5, 0.95)}
        series = {
            f"{kind}({name})": by_name[name] for name in self.model.compartments for kind, by_name in statistics.items()
        }
        return series | {"extinct": self.extinct}

    def to_xarray(self) -> "xr.Dataset":
        """Each summary of each compartment, along time and any groups."""
        return series_dataset(self.times, self._series(), self.model.groups)

    def to_pandas(self) -> "pd.DataFrame":
        return self.to_xarray().to_dataframe()

    def to_dict(self) -> dict[str, Any]:
        """Without the values of single paths, for which the quantiles of the peak and final size stand in."""
        about = {
            name: getattr(self, name)
            for name in ("method", "solver", "dt", "seed", "count", "failed", "hit_zero", "quantile_error", "times")
        }
        spreads = {
            name: dict(zip(("q05", "q50", "q95"), np.nanquantile(getattr(self, name), (0.05, 0.5, 0.95)), strict=True))
            for name in ("peak", "final_size")
        }
        quantiles = {q: self.quantile(q) for q in (0.05, 0.5, 0.95)}
        return plain(
            about
            | {
                "mean": self.mean,
                "std": self.std,
                "standard_error": self.standard_error,
                "quantiles": quantiles,
                "extinct": self.extinct,
            }
            | spreads
        )

    def _blocks(self) -> Sequence[Block]:
        if is_traced(self.mean):
            return ["Ensemble (traced)"]
        steps = f" ({self.solver + ', ' if self.solver else ''}dt = {self.dt:.3g})" if self.dt else ""
        heading = f"{self.count:,} {self.method} paths{steps}, seed {self.seed}."
        for label, values in (("Peak", self.peak), ("Final size", self.final_size))[: 2 if self.model.infected else 0]:
            low, middle, high = np.nanquantile(values, (0.05, 0.5, 0.95))
            heading += f" {label}: median {middle:.5g}, 90% between {low:.5g} and {high:.5g}."
        heading += f" {self.hit_zero:,} paths met the rule at zero." if self.hit_zero else ""
        series = {f"mean({name})": values for name, values in self.mean.items()}
        if not self.model.groups:
            series |= {f"std({name})": self.std[name] for name in self.model.infected}
        return [heading, series_table(self.times, series | {"extinct": self.extinct})]
