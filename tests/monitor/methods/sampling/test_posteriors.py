"""Posteriors that are known from least squares or from an integral."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy import signal, stats

from monitor.core.errors import InputError
from monitor.methods.sampling.chains import effective_size
from monitor.methods.sampling.marginals import from_prior
from monitor.plant.priors import Prior
from plantwatch.api.posterior import sample_posterior
from tests.monitor.methods.balances.plants import reconciled
from tests.monitor.methods.sampling.cases import (
    UNMEASURED,
    assert_alike,
    assert_near,
    column,
    plant,
    prior,
    reading,
    reference,
    sampled,
    steam,
    table,
)

PIPE = plant({"x": {}, "y": {}}, "x = y")


def integrated(places, heights):
    """Return the mean and sigma of x, for `assert_near`."""
    mean = np.average(places, weights=heights)
    return {"x": mean}, {"x": np.average((places - mean) ** 2, weights=heights) ** 0.5}


@pytest.mark.parametrize("sampler", ["priors", "fitted", "walk"])
@pytest.mark.parametrize("pairs", [[], [["a", "b", 0.6], ["b", "c", -0.4], ["c", "e", 0.5]]])
def test_normal_priors_agree_with_least_squares(pairs, sampler):
    tags = {"a": reading(10, 1), "b": reading(21, 2), "c": reading(29, 1.5), "d": reading(31, 2)}
    tags |= {"e": reading(5, 1), "rest": UNMEASURED, "lost": UNMEASURED, "too": UNMEASURED}
    case = plant(tags, "a + b = c", "c = d", "d = e + rest", "rest = lost + too", "a + b = d")
    case["correlations"] = pairs
    result, expected = sampled(case, sampler=sampler, draws=60_000), reconciled(**case)
    assert_alike(result, expected)
    assert column(result, "class") == column(expected, "class")
    assert result["tags"]["lost"]["value"] is None


def test_statistics_of_a_known_posterior():
    known = stats.gamma(4, scale=1 / (1 / 2 + 1 / 1.5))  # the product of the two priors
    found = sample_posterior(PIPE, {"x": stats.gamma(2, scale=2), "y": stats.gamma(3, scale=1.5)})
    tag = found.summary["tags"]["x"]
    assert_near(found.summary, {"x": known.mean()}, {"x": known.std()}, 0.02)
    assert tag["mode"] == pytest.approx(known.mean() * 3 / 4, abs=0.2)
    assert tag["skewness"] == pytest.approx(1, abs=0.1)
    for share, value in tag["quantiles"].items():
        assert known.cdf(value) == pytest.approx(float(share), abs=0.01)
    assert np.diff(known.cdf(tag["hpd"]))[0] == pytest.approx(0.95, abs=0.005)
    assert np.ptp(known.pdf(tag["hpd"])) < 0.01
    assert tag["nearest"] == found.draws["x"][np.abs(found.draws["x"] - tag["value"]).argmin()]


@pytest.mark.parametrize(
    "observations",
    [
        [stats.weibull_min(2, scale=3), stats.laplace(2, 0.5)],
        [stats.cauchy(0, 1), stats.t(2, 1), stats.Normal(mu=1, sigma=2)],
        [stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])), stats.uniform(0.5, 2)],
    ],
)
def test_several_observations_of_any_distribution_multiply(observations):
    places = np.linspace(-20, 20, 80_001)
    heights = np.prod([observation.pdf(places) for observation in observations], axis=0)
    case = plant({"x": {}, "y": UNMEASURED}, "y = 2 * x")
    assert_near(sampled(case, {"x": observations}), *integrated(places, heights))


def test_copula_joins_priors_that_are_not_normal():
    first, second, places = stats.gamma(3), stats.uniform(0, 6), np.linspace(1e-4, 5.9999, 6000)
    scores = stats.norm.ppf([first.cdf(places), second.cdf(places)])
    joint = stats.multivariate_normal(cov=[[1, -0.7], [-0.7, 1]]).pdf(scores.T)
    heights = first.pdf(places) * joint / stats.norm.pdf(scores).prod(axis=0)
    result = sampled(PIPE | {"correlations": [["x", "y", -0.7]]}, {"x": first, "y": second})
    assert_near(result, *integrated(places, heights))


@pytest.mark.parametrize(("metric", "units"), [("scaled", 1 / 0.5), ("euclidean", 1)])
def test_both_roots_of_a_square_are_found_and_weighed_by_arc_length(metric, units):
    places = np.linspace(-4, 4, 8001)
    heights = stats.norm.pdf(places, 0.8, 1) * stats.norm.pdf(places**2, 1, 0.5)
    result = sampled(plant({"x": reading(0.8, 1), "y": reading(1, 0.5)}, "y = x**2"), metric=metric)
    assert_near(result, *integrated(places, heights * np.hypot(1, 2 * places * units)))


def test_solutions_that_may_have_been_missed_are_reported():
    circle = plant({"x": reading(0.5, 1), "y": reading(0.5, 1)}, "x**2 + y**2 = 1")
    assert (
        "more than one solution" in sampled(circle, draws=10_000, sampler="priors")["warnings"][-1]
    )


@pytest.mark.parametrize("sampler", ["auto", "walk"])
def test_an_inequality_holds_far_out_in_the_tails(sampler):
    tags = {"x": reading(10, 1), "y": reading(30, 1), "slack": UNMEASURED | {"min": 0}}
    result = sampled(plant(tags, "y + slack = x"), sampler=sampler)
    gap = stats.truncnorm(20 / 2**0.5, np.inf, -20, 2**0.5)
    values = {"slack": gap.mean(), "x": 20 + gap.mean() / 2}
    assert_near(result, values, {"slack": gap.std(), "x": 0.5**0.5})
    assert "x and y by more than 3 sigmas" in result["warnings"][0]


def test_priors_that_barely_meet_are_sampled():
    tags = {"x": prior(uniform=[0, 1]), "y": prior(uniform=[0, 1]), "z": prior(uniform=[1.9999, 3])}
    result = sampled(plant(tags, "x + y = z"))
    assert result["prior_acceptance_rate"] == 0
    assert_near(result, {"x": 1 - 1e-4 / 3}, {"x": 1e-4 / 18**0.5})


@pytest.mark.parametrize("noisier", [1, 12])
def test_steam_with_lognormal_priors_keeps_a_tenth_of_its_draws(shared, noisier):
    case = steam(shared, "lognormal", noisier=noisier)
    result = sampled(case)
    assert result["sampler"] == "fitted"
    assert result["effective_sample_size"] >= 0.1 * result["draws"]
    if noisier == 1:
        assert_alike(result, reconciled(**case), 0.1)


def test_many_hard_edges_are_walked(shared):
    one = sampled(steam(shared, "uniform"), draws=50_000)
    four = sampled(steam(shared, "uniform", copies=4), draws=6000)
    assert (one["sampler"], four["sampler"], four["poor"]) == ("fitted", "walk", False)
    assert_alike(four, one, 0.12)


def test_robust_names_two_gross_errors_in_a_plant(shared):
    case = steam(shared, "lognormal")
    case["tags"]["F12"]["value"] += 20
    case["tags"]["F24"]["value"] -= 12
    weights = column(sampled(case, robust=True, draws=20_000), "weight")
    assert {name for name, weight in weights.items() if weight < 0.5} == {"F12", "F24"}


def test_robust_closes_a_gap_and_admits_that_it_cannot_place_it():
    case = plant({"x": prior(uniform=[0, 1]), "y": prior(uniform=[1.4, 2.4])}, "x = y")
    result = sampled(case, robust=True)
    assert 1 < result["tags"]["x"]["value"] < 1.4
    assert "cannot tell it from" in result["warnings"][0]


def test_one_seed_gives_one_result(shared):
    case = reference(shared, "nine-flows")
    for options in ({"robust": True}, {"sampler": "walk"}):
        first, again, other = (sampled(case, seed=s, draws=2000, **options) for s in (5, 5, 6))
        assert first == again
        assert first["tags"] != other["tags"]


def test_constants_alone_give_one_value():
    result = sampled(plant({"x": prior(uniform=[0, 2]), "k": {"constant": 1.1}, "q": {}}, "x = k"))
    assert [result["tags"]["x"][key] for key in ("value", "sigma", "mode")] == [1.1, 0, 1.1]
    assert result["tags"]["q"]["class"] == "unobservable"
    json.dumps(result, allow_nan=False)


@pytest.mark.parametrize(
    "shape",
    [
        {"uniform": [1, 3]},
        {"triangular": [0, 0, 4]},
        {"trapezoidal": [-1, 0, 2, 7]},
        {"normal": [-3, 2]},
        {"lognormal": [8, 3]},
        {"gamma": [2, 1]},
        {"beta": [0.3, 0.1]},
        {"samples": [11, 12, 12.5, 13, 19]},
    ],
)
def test_priors_have_their_stated_moments_and_dilate_about_the_mode(shape):
    made = from_prior(Prior.parse(shape))
    for factor, marginal in ((1, made), (3, made.dilated(3))):
        places = np.linspace(*marginal.quantiles[[0, -1]], 200_001)
        heights = np.exp(marginal.log_density(places))
        assert np.trapezoid(heights, places) == pytest.approx(1, abs=1e-3)
        mean, sigma = (found["x"] for found in integrated(places, heights))
        assert sigma == pytest.approx(factor * made.sigma, rel=0.01)
        assert mean == pytest.approx(made.mode + factor * (made.mean - made.mode), abs=0.01 * sigma)
    assert (made.dilated(9).support[0] >= 0) == (made.support[0] >= 0)
    assert (made.dilated(9).support[1] == 1) == ("beta" in shape)


def test_a_reading_below_zero_still_gives_a_positive_value():
    case = plant({"x": reading(-0.1, 0.2, distribution="lognormal"), "y": UNMEASURED}, "x = y")
    known = stats.truncnorm(0.5, np.inf, -0.1, 0.2)
    assert_near(sampled(case), {"x": known.mean()}, {"x": known.std()})


def test_effective_size_matches_theory_and_sees_chains_that_disagree():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 50_000)))
    assert effective_size(chains) == pytest.approx(chains.size * 0.2 / 1.8, rel=0.1)
    assert effective_size(chains + 5 * np.arange(4)[:, None]) < 10


def test_memory_grows_with_the_draws_kept_and_little_else(shared):
    case = table(steam(shared, "lognormal"))
    tracemalloc.start()
    kept = sum(row.nbytes for row in sample_posterior(case, draws=200_000).draws.values())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * kept


def test_a_poor_chain_is_reported_and_a_stuck_one_refused():
    case = plant({"x": reading(0, 1), "y": reading(3, 1)}, "x = y")
    result = sampled(case, sampler="priors", draws=3000)
    assert result["poor"]
    assert "The chain is poor" in result["warnings"][0]
    case["tags"]["y"] = reading(12, 1)
    with pytest.raises(InputError, match=r"too poor to give a result.* for [xy] and [xy]"):
        sampled(case, sampler="priors")
    assert not sampled(case)["poor"]


@pytest.mark.parametrize("balance", ["x + y = z", "x * y = z"])
def test_priors_that_cannot_meet_are_named_and_no_others(balance):
    tags = {
        "x": prior(uniform=[1, 2]),
        "y": prior(triangular=[1, 1, 2]),
        "z": prior(uniform=[5, 6]),
    }
    tags |= {"p": prior(uniform=[0, 1]), "q": prior(uniform=[0, 1])}
    with pytest.raises(InputError, match=r"for x \(1 to 2\), y \(1 to 2\) and z \(5 to 6\)\. One"):
        sampled(plant(tags, balance, "p = q"))


NORMAL = stats.norm()
TWO = {"x": reading(1, 1), "y": reading(1, 1)}


@pytest.mark.parametrize(
    ("tags", "options", "words"),
    [
        ({"x": prior(beta=[0.5, 0.6])}, {}, "tags.x.prior.beta"),
        ({"x": prior(lognormal=[-1, 1])}, {}, "tags.x.prior.lognormal"),
        ({"x": prior(triangular=[3, 2, 1])}, {}, "tags.x.prior.triangular"),
        ({"x": prior(gamma=[1e-6, 1e3])}, {}, "prior of x has much of its weight on single"),
        ({"x": prior(uniform=[0, 1]) | {"min": 2}}, {}, "x .whose prior lies outside"),
        ({"x": prior(normal=[0, 1]) | {"distribution": "beta"}}, {}, "tags.x.prior: Give either"),
        ({"x": reading(1, 1, max=0), "y": reading(1, 1, min=2)}, {"robust": True}, "at most 0"),
        ({"x": reading(1e20, 1)}, {}, "sigma of x is too small"),
        ({}, {"priors": {"x": stats.poisson(3)}}, "priors.x: It should be one continuous"),
        ({}, {"priors": {"x": stats.gamma}}, "priors.x: It should be one continuous"),
        ({}, {"priors": {"x": [NORMAL, stats.norm(0, -1)]}}, r"x \(2\).*impossible"),
        ({}, {"priors": {"xx": NORMAL}}, "Unknown tag 'xx'. Did you mean 'x'"),
        ({}, {"free": ["x", "y"]}, "x and y cannot be the free variables"),
        ({}, {"metric": "taxi"}, "'taxi' is no metric"),
        ({}, {"draws": 10**9}, "at most 50,000,000 draws"),
        ({}, {"seed": -1}, "--seed must be 0 or more"),
        ({f"t{i}": reading(1, 1) for i in range(999)}, {}, "sampling takes at most 1,000"),
    ],
)
def test_bad_input_names_its_cause(tags, options, words):
    with pytest.raises(InputError, match=words):
        sampled(plant(TWO | tags, "x = y"), **options)


def test_impossible_correlations_name_their_tags():
    pairs = [["x", "y", 0.9], ["y", "z", 0.9], ["x", "z", -0.9]]
    with pytest.raises(InputError, match="among x, y and z cannot all hold"):
        sampled(plant(TWO | {"z": reading(2, 1)}, "x + y = z", correlations=pairs))
