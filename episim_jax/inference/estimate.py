"""The result of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from episim_jax.display import Block, Result, Table
from episim_jax.errors import share
from episim_jax.inference.families import FAMILIES
from episim_jax.inference.scoring import Scorer
from episim_jax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """Maximum-likelihood estimates, and `model` with them in place.

    `intervals` are from the profile likelihood, unless that was turned off, and `wald_intervals` from the
    curvature. `dispersion` is each series' sd or negative binomial size. `r0` is taken at the start.
    `unidentified` lists sets of parameters that the data cannot tell apart. `times` count from the start in
    days if the data have dates, and `observed` and `fitted` run along them.
    """

    model: Model
    parameters: dict[str, float]
    dispersion: dict[str, float]
    intervals: dict[str, Interval]
    wald_intervals: dict[str, Interval]
    confidence: float
    r0: float | None
    r0_interval: Interval | None
    likelihood: str
    log_likelihood: float
    aic: float
    converged: bool
    unidentified: tuple[tuple[str, ...], ...]
    start: Any
    times: np.ndarray
    observed: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    _scorer: Scorer
    _theta: np.ndarray
    _covariance: np.ndarray

    def predict(self, level: float = 0.95, *, seed: int = 0) -> "pd.DataFrame":
        """Each series' fit, with a band that should hold this share of new observations.

        The band comes from drawing parameters from the Wald approximation, and observations given those.
        """
        import pandas as pd

        rng, scorer, tail = np.random.default_rng(seed), self._scorer, (1 - share("level", level)) / 2
        values, vectors = np.linalg.eigh(self._covariance)
        # A direction that the data leave free does not change the fit, and is not to be trusted far.
        thetas = (
            self._theta
            + (rng.normal(size=(200, len(values))) * np.sqrt(np.where(values < 4, values.clip(0), 0))) @ vectors.T
        )
        score = scorer(thetas)
        usable = np.isfinite(score.value)
        spreads = scorer.box.constrain(thetas[usable])[:, None, -len(self.dispersion) :] if self.dispersion else 1.0
        draws = np.concatenate([FAMILIES[self.likelihood].draw(rng, score.means[usable], spreads) for _ in range(25)])
        low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
        columns: dict[str, np.ndarray] = {}
        for k, name in enumerate(self.observed):
            columns |= {
                name: self.observed[name],
                f"fitted({name})": self.fitted[name],
                f"low({name})": low[:, k],
                f"high({name})": high[:, k],
            }
        index = self.times if isinstance(self.start, float) else self.start + pd.to_timedelta(self.times, unit="D")
        return pd.DataFrame(columns, index=pd.Index(index, name="time"))

    def _blocks(self) -> Sequence[Block]:
        estimates = [*self.parameters.values(), *self.dispersion.values()]
        rows = [
            [name, x, *ends, *self.wald_intervals[name]]
            for (name, ends), x in zip(self.intervals.items(), estimates, strict=True)
        ]
        rows += [["R0", self.r0, None, None, *self.r0_interval]] if self.r0_interval else []
        heading = (
            f"{self.likelihood.capitalize()} fit{'' if self.converged else ', NOT converged'}: log-likelihood "
            f"{self.log_likelihood:.8g}, AIC {self.aic:.6g}, with {self.confidence:.0%} intervals."
        )
        notes = [
            f"The data do not determine {' and '.join(names)}{' separately' * (len(names) > 1)}."
            for names in self.unidentified
        ]
        return [heading, Table(["name", "estimate", "low", "high", "Wald low", "Wald high"], rows), *notes]
