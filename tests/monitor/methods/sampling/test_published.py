"""The examples of Cencic (2018) and of Cencic and Frühwirth (2015, 2018)."""

import numpy as np
import pytest

from plantwatch.api.posterior import sample_posterior
from tests.monitor.methods.sampling.cases import (
    assert_alike,
    assert_near,
    column,
    prior,
    reference,
    sampled,
    table,
)

CASES = ["five-flows", "positive-flow", "expert-flow", "nine-flows", "poor-overlap"]
CASES += ["substance-split", "transfer-coefficients"]


@pytest.mark.parametrize("name", CASES)
def test_defaults_reproduce_the_posterior_and_the_acceptance_rate(shared, name):
    case = reference(shared, name)
    result = sampled(case, metric=case.get("metric", "scaled"))
    assert_near(result, case["value"], case["sigma"])
    assert (result["sampler"], result["poor"], result["warnings"]) == ("priors", False, [])
    assert result["prior_acceptance_rate"] == pytest.approx(result["acceptance_rate"], abs=0.02)
    if case["paper_acceptance_rate"]:
        assert result["acceptance_rate"] == pytest.approx(case["paper_acceptance_rate"], abs=0.03)


@pytest.mark.parametrize("sampler", ["fitted", "walk"])
@pytest.mark.parametrize("name", ["poor-overlap", "nine-flows", "transfer-coefficients"])
def test_the_other_samplers_give_the_same_posterior(shared, name, sampler):
    case = reference(shared, name)
    result = sampled(case, metric="euclidean", sampler=sampler, draws=30_000)
    assert result["sampler"] == sampler
    assert_near(result, case["value"], case["sigma"])


@pytest.mark.parametrize(("dependent", "rate"), [("x1", 0.041), ("x3", 0.093), ("x4", 0.125)])
def test_free_variables_change_the_acceptance_rate_but_not_the_posterior(shared, dependent, rate):
    case = reference(shared, "poor-overlap")
    free = [name for name in case["tags"] if name != dependent]
    result = sampled(case, free=free, sampler="priors", draws=600_000)
    assert result["acceptance_rate"] == pytest.approx(rate, abs=0.005)
    assert_near(result, case["value"], case["sigma"], 0.08)


@pytest.mark.parametrize("metric", ["scaled", "euclidean"])
def test_free_variables_do_not_change_a_nonlinear_posterior(shared, metric):
    case = reference(shared, "transfer-coefficients")
    first, second = (
        sampled(case, metric=metric, free=free, draws=50_000)
        for free in (["x3", "t3"], ["x1", "x2"])
    )
    assert first["free"] != second["free"]
    assert_alike(first, second)


def test_units_change_only_the_euclidean_metric(shared):
    case = reference(shared, "substance-split")
    balances = {name: text.replace("* c", "* 1e-6 * c") for name, text in case["balances"].items()}
    shares = {f"c{i}": case["tags"][f"c{i}"]["prior"]["beta"] for i in (1, 2, 3)}

    def mean_flow(unit, balances, metric):
        tags = {c: prior(lognormal=[unit * m, unit * s]) for c, (m, s) in shares.items()}
        changed = {"tags": case["tags"] | tags, "balances": balances}
        return sampled(changed, metric=metric, draws=20_000)["tags"]["g1"]["value"]

    plain, ppm = (1, case["balances"]), (1e6, balances)
    assert mean_flow(*plain, "scaled") == pytest.approx(mean_flow(*ppm, "scaled"), rel=1e-6)
    assert mean_flow(*plain, "euclidean") - mean_flow(*ppm, "euclidean") > 0.3


def test_discrepancies_and_correlations_are_as_printed(shared):
    result = sampled(reference(shared, "five-flows"))
    printed = {"x1": (0.116, 0.014), "x3": (0.004, 0.0), "x5": (0.354, 0.172)}
    for name, (ks, overlap) in printed.items():
        expected = pytest.approx({"ks": ks, "bhattacharyya": overlap}, abs=0.01)
        assert result["tags"][name]["discrepancy"] == expected
    printed = {"x1": -0.2, "x3": 0.98, "x4": 1.0, "x5": -0.2}
    assert result["correlations"]["x4"] == pytest.approx(printed, abs=0.02)
    kinds = ["redundant", "constant", "nonredundant", "observable", "redundant"]
    assert list(column(result, "class").values()) == kinds
    assert result["tags"]["x3"]["mode"] == pytest.approx(300, abs=1)  # of a flat top


def test_correlations_move_the_flows_that_the_thesis_names(shared):
    case = reference(shared, "nine-flows")
    pairs = [["x2", "x4", 0.7], ["x5", "x6", -0.4], ["x5", "x7", -0.3], ["x6", "x7", -0.6]]
    sigmas = column(sampled(case | {"correlations": pairs}), "sigma")
    changes = {name: abs(sigmas[name] / sigma - 1) for name, sigma in case["sigma"].items()}
    assert set(sorted(changes, key=changes.get)[-2:]) == {"x5", "x6"}


def shifted(shared, more):
    case = reference(shared, "shifted-by-50")
    corners = [corner + more for corner in case["tags"]["x2"]["prior"]["trapezoidal"]]
    return case | {"tags": case["tags"] | {"x2": prior(trapezoidal=corners)}}


def test_robust_weights_are_as_printed(shared):
    clean, case = sampled(shifted(shared, -50), robust=True), shifted(shared, 0)
    assert min(column(clean, "weight").values()) > 0.985
    assert (clean["acceptance_rate"], clean["warnings"]) == (pytest.approx(0.58, abs=0.03), [])
    result = sampled(case, robust=True)
    assert column(result, "weight") == pytest.approx(case["weight"], abs=case["weight_tolerance"])
    assert result["acceptance_rate"] == pytest.approx(case["paper_acceptance_rate"], abs=0.03)


@pytest.mark.parametrize(("more", "widened"), [(50, 15), (1e5, 1e6)])
def test_robust_converges_where_the_priors_do_not_meet(shared, more, widened):
    result = sampled(shifted(shared, more), robust=True)
    weights = column(result, "weight")
    assert weights.pop("x2") ** -0.5 == pytest.approx(widened, rel=0.1)
    assert min(weights.values()) > 0.98
    assert result["tags"]["x2"]["value"] == pytest.approx(110, abs=2)
    (warning,) = result["warnings"]
    assert "gross error in x2" in warning


def test_pai_fisher_has_its_modes_near_the_least_squares_solution(shared):
    case = reference(shared, "pai-fisher", "least-squares")
    case["tags"] |= {
        name: prior(lognormal=[tag["value"], 1.0])
        for name, tag in case["tags"].items()
        if "value" in tag
    }
    found = sample_posterior(table(case), draws=20_000)
    for name, value in case["value"].items():
        tag = found.summary["tags"][name]
        assert abs(tag["mode"] - value) < 0.75 * tag["sigma"], name
    x = found.draws
    np.testing.assert_allclose(x["x5"], 2 * x["x3"] * x["y2"] * x["y3"], rtol=1e-5)
    # There Newton's method alone lands on a second solution, with a negative x1.
    assert (x["x2"] > 8).mean() > 0.005
    assert found.summary["warnings"] == []
    printed = sampled(case, free=["x1", "x2"], sampler="priors", draws=10_000)
    assert printed["acceptance_rate"] == pytest.approx(0.13, abs=0.03)
