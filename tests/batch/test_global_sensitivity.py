import numpy as np
import pytest
from scipy import stats

import episim_jax as ep

STILL = ep.Model(compartments=["X"], parameters={"a": 0, "b": 0, "c": 0}, flows={"none": "X ->: X"})
ISHIGAMI, RANGES = "final(sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a))", dict.fromkeys("abc", (-np.pi, np.pi))


def test_sobol_indices_against_the_analytic_values_and_salib():
    found = ep.global_sensitivity(STILL, ISHIGAMI, RANGES, until=1)
    exact = {"first_order": (0.3139, 0.4424, 0), "total": (0.5576, 0.4424, 0.2437)}
    for kind, values in exact.items():
        assert list(getattr(found, kind).values()) == pytest.approx(values, abs=0.01)
        assert all(
            low < x < high < low + 0.15 for x, (low, high) in zip(values, found.intervals[kind].values(), strict=True)
        )

    sobol = pytest.importorskip("SALib.analyze.sobol")
    runs = found.table[ISHIGAMI].reshape(5, -1)[[0, 2, 3, 4, 1]].T.ravel()  # SALib interleaves A, AB and B
    theirs = sobol.analyze({"num_vars": 3, "names": list("abc")}, runs, calc_second_order=False, seed=1)
    assert list(found.total.values()) == pytest.approx(theirs["ST"], abs=1e-3)
    assert list(found.first_order.values()) == pytest.approx(theirs["S1"], abs=1e-3)
    assert np.ptp(found.intervals["total"]["a"]) / 2 == pytest.approx(theirs["ST_conf"][0], rel=0.3)


def test_prcc_is_the_correlation_of_rank_residuals():
    output = "final(exp(a) - b^3)"
    found = ep.global_sensitivity(
        STILL, output, {"a": stats.norm(), "b": (0, 2), "c": (0, 1)}, method="prcc", samples=500, until=1
    )
    ranks = {name: stats.rankdata(found.table[name]) for name in (*"abc", output)}
    for name in "abc":
        others = np.column_stack([np.ones(500), *(ranks[other] for other in "abc" if other != name)])
        residuals = [ranks[key] - others @ np.linalg.lstsq(others, ranks[key])[0] for key in (name, output)]
        assert found.prcc[name] == pytest.approx(np.corrcoef(residuals)[0, 1])
    assert found.p_values["a"] < 1e-9 < 0.01 < found.p_values["c"]
    assert found.intervals["prcc"]["c"][0] < 0 < found.intervals["prcc"]["c"][1]
    assert sorted((found.table["c"] * 500).astype(int)) == list(range(500))


def test_what_the_methods_cannot_do_is_said():
    with pytest.warns(ep.EpisimWarning, match="far from monotone"):
        ep.global_sensitivity(STILL, ISHIGAMI, RANGES, method="prcc", until=1)
    with pytest.raises(ep.InputError, match="power of two"):
        ep.global_sensitivity(STILL, ISHIGAMI, RANGES, samples=1000, until=1)
