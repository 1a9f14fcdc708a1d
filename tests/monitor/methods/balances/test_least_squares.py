import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from monitor.core.errors import InputError
from monitor.methods.balances import elimination
from monitor.methods.balances.solver import UnsolvedError
from monitor.plant import Plant
from monitor.plant.priors import Prior
from tests.monitor.methods.balances.plants import BYPASS, FLOWS, reconciled

seeds = st.integers(0, 10**6)
FREE = {"measured": False}


def read(value, sigma=1.0, **keys):
    return {"value": value, "sigma": sigma, **keys}


def values_of(result, key="value"):
    return np.array([tag[key] for tag in result["tags"].values()], float)


def random_flowsheet(seed):
    """Return a matrix of balances, some dependent, with readings, sigmas and what is measured."""
    rng = np.random.default_rng(seed)
    nodes, streams = rng.integers(2, 8), rng.integers(6, 16)
    matrix = np.zeros((nodes + 1, streams))
    for stream in range(streams):
        matrix[rng.choice(nodes + 1, 2, replace=False), stream] = 1, -1
    matrix = np.vstack([matrix, matrix[0] * rng.uniform(0.1, 1, streams)])  # a component balance
    measured = rng.random(streams) < 0.7
    measured[0] = True
    matrix = matrix[matrix.any(axis=1)]
    return matrix, rng.uniform(10, 100, streams), 10 ** rng.uniform(-1, 1, streams), measured


def solve(matrix, readings, sigmas, measured, **keys):
    tags = {
        f"F{i}": read(value, sigma) if known else FREE
        for i, (value, sigma, known) in enumerate(zip(readings, sigmas, measured, strict=True))
    }
    balances = {
        f"n{j}": " + ".join(f"{c!r} * F{i}" for i, c in enumerate(row) if c) + " = 0"
        for j, row in enumerate(matrix.tolist())
    }
    return reconciled(tags, balances, **keys)


@given(seeds, st.booleans())
def test_agrees_with_dense_regression_on_the_null_space(seed, sparse):
    matrix, readings, sigmas, measured = sheet = random_flowsheet(seed)
    covariance, which = np.diag(sigmas**2), np.flatnonzero(measured)
    pairs = [["F0", f"F{which[-1]}", 0.4]] if which[-1] else []
    covariance[0, which[-1]] = covariance[which[-1], 0] = (
        (0.4 if pairs else 1) * sigmas[0] * sigmas[which[-1]]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elimination, "LARGEST_DENSE", 0 if sparse else 400)
        result = solve(*sheet, correlations=pairs)
    basis = linalg.null_space(matrix)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(which, which)]))
    gain = basis @ linalg.pinv(whiten @ basis[which], atol=1e-10)
    hidden = np.abs(basis - gain @ whiten @ basis[which]).max(axis=1, initial=0) > 1e-7
    expected = np.where(
        hidden, np.nan, [gain @ whiten @ readings[which], np.linalg.norm(gain, axis=1)]
    )
    np.testing.assert_allclose(values_of(result), expected[0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(values_of(result, "sigma"), expected[1], rtol=1e-5, atol=1e-4)


@given(seeds)
def test_balances_close_and_no_variance_grows(seed):
    matrix, _, sigmas, measured = sheet = random_flowsheet(seed)
    result = solve(*sheet)
    values = values_of(result)
    complete = np.abs(matrix) @ np.isnan(values) == 0
    np.testing.assert_allclose(matrix[complete] @ np.nan_to_num(values), 0, atol=1e-7)
    assert (values_of(result, "sigma")[measured] <= sigmas[measured] * (1 + 1e-9)).all()


@given(seeds)
def test_units_and_the_order_of_equations_change_nothing(seed):
    matrix, readings, sigmas, measured = random_flowsheet(seed)
    rng = np.random.default_rng(seed)
    units, scales = 10 ** rng.uniform(-6, 6, len(readings)), 10 ** rng.uniform(-6, 6, len(matrix))
    first = solve(matrix, readings, sigmas, measured)
    other = rng.permutation(matrix / units * scales[:, None])
    second = solve(other, readings * units, sigmas * units, measured)
    for key, tolerance in (("value", 1e-5), ("sigma", 1e-4)):
        np.testing.assert_allclose(
            values_of(second, key) / units, values_of(first, key), atol=tolerance
        )
    assert [t["class"] for t in first["tags"].values()] == [
        t["class"] for t in second["tags"].values()
    ]


@settings(max_examples=20)
@given(seeds)
def test_bounds_give_the_constrained_optimum(seed):
    readings = np.random.default_rng(seed).normal(1, 3, 6)
    tags = {name: read(value, min=0, max=3) for name, value in zip(FLOWS, readings, strict=True)}
    paths = np.array([[1, 1, 0, 1, 0, 1], [1, 0, 1, 0, 1, 1]]).T
    best = optimize.minimize(
        lambda x: np.square(paths @ x - readings).sum(),
        [1, 1],
        constraints=optimize.LinearConstraint(paths, 0, 3),
        tol=1e-12,
    )
    np.testing.assert_allclose(values_of(reconciled(tags, BYPASS)), paths @ best.x, atol=1e-5)


@settings(max_examples=15)
@given(seeds)
def test_component_balances_close_whatever_the_unit_of_concentration(seed):
    rng = np.random.default_rng(seed)
    noisy = np.array([10, 30, 0.6, 0.2, 0.3]) * (1 + 0.03 * rng.normal(size=5))
    balances = {"mass": "a + b = c", "salt": "a * x + b * y = c * z"}
    found = []
    for unit in (1, 1e6):
        scale = np.array([1, 1, unit, unit, unit])
        tags = {n: read(v, "3%") for n, v in zip("abxyz", noisy * scale, strict=True)}
        a, b, x, y, z, c = values = values_of(reconciled(tags | {"c": FREE}, balances))
        assert (a + b, a * x + b * y) == pytest.approx((c, c * z), rel=1e-9)
        found.append(values / [*scale, 1])
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_nonlinear_solution_respects_bounds():
    tags = {"a": read(10), "b": read(11), "share": FREE | {"min": 0, "max": 1}}
    result = reconciled(tags, {"split": "b = share * a"})
    assert values_of(result) == pytest.approx([10.5, 10.5, 1])
    assert result["tags"]["share"]["at_bound"]


def test_finds_its_own_start_inside_a_logarithmic_mean():
    tags = {"Q": read(500, 5), "hot": read(150), "cold": read(30), "out": FREE}
    out = values_of(
        reconciled(tags, {"e": "Q = 7 * (hot - out) / log((hot - cold) / (out - cold))"})
    )[-1]
    assert 7 * (150 - out) / np.log(120 / (out - 30)) == pytest.approx(500)


def test_a_nonlinear_equation_that_follows_from_others_is_dropped():
    tags = {"x1": read(100, 10), "x2": read(62, 6), "x3": read(41, 4), "t2": read(0.58, 0.05)}
    tags["t3"] = read(0.45, 0.05)
    balances = {"p": "x1 = x2 + x3", "a": "x2 = t2 * x1", "b": "x3 = t3 * x1"}
    result = reconciled(tags, balances | {"sum": "t2 + t3 = 1"})
    assert result["dropped"] == ["sum"]
    np.testing.assert_allclose(values_of(result), values_of(reconciled(tags, balances)), rtol=1e-5)


def test_further_meters_are_averaged_by_their_weights():
    tags = {"a": read(10, 1), "b": read(13, 2, measures="a"), "c": FREE}
    assert values_of(reconciled(tags, {"pipe": "a = c"})) == pytest.approx([10.6] * 3)


@pytest.mark.parametrize("last", ["c = a + 1", "c * c = a * a + 0 * b + 1"])
def test_a_contradiction_names_its_equations(last):
    tags = {name: read(1) for name in "abcde"}
    balances = {"one": "a = b", "apart": "d = e", "two": "b = c", "three": last}
    with pytest.raises(
        (InputError, UnsolvedError), match=r"one, two and three contra|not converge"
    ):
        reconciled(tags, balances)


def test_constants_that_agree_but_for_rounding_are_no_contradiction():
    tags = {"a": {"constant": 0.1}, "b": {"constant": 0.2}, "c": {"constant": 0.3}, "x": read(1)}
    assert reconciled(tags, {"sum": "a + b = c", "x": "x = c"})["dropped"] == ["sum"]


@pytest.mark.parametrize(
    ("tags", "balance", "words"),
    [
        ({"a": read(1), "b": FREE}, "a * a + b * b = -1", "did not converge"),
        ({"a": read(1, max=2), "b": read(5, min=3)}, "a = b", "min and max"),
    ],
)
def test_what_cannot_be_solved_says_so(tags, balance, words):
    with pytest.raises(UnsolvedError, match=words):
        reconciled(tags, {"e": balance})


def test_serial_elimination_finds_two_biases_and_their_sizes():
    chain = {f"n{i}": f"F{i} = F{i + 1}" for i in range(8)}
    tags = {f"F{i}": read(50 + {2: 12, 6: -9}.get(i, 0)) for i in range(9)}
    found = reconciled(tags, chain)["gross_errors"]
    assert [(e["tags"], e["size"]) for e in found] == [(["F2"], 12), (["F6"], -9)]


def test_a_leak_is_found_by_the_nodal_test_and_by_elimination():
    flows = FLOWS | {"F4": 54, "F6": 90}
    result = reconciled({name: read(value) for name, value in flows.items()}, BYPASS)
    assert result["nodal_test"] == pytest.approx(
        {"split": 0, "upper": 50**0.5, "lower": 0, "join": 0}, 1e-5
    )
    assert [(e["tags"], e["leaks"]) for e in result["gross_errors"]] == [([], ["upper"])]


@pytest.mark.parametrize(
    ("prior", "frozen"),
    [
        ({"uniform": [2, 8]}, stats.uniform(2, 6)),
        ({"triangular": [10, 20, 25]}, stats.triang(2 / 3, 10, 15)),
        ({"trapezoidal": [0, 1, 4, 10]}, stats.trapezoid(0.1, 0.4, 0, 10)),
    ],
)
def test_a_prior_counts_by_its_mean_and_standard_deviation(prior, frozen):
    assert Prior.parse(prior).moments() == pytest.approx((frozen.mean(), frozen.std()))
    tag = reconciled({"a": {"prior": prior}, "b": FREE}, {"e": "a = b"})["tags"]["b"]
    assert (tag["value"], tag["sigma"]) == pytest.approx((frozen.mean(), frozen.std()))


@pytest.mark.parametrize(
    ("balance", "words"),
    [
        ("a + bb = b", "Unknown tag 'bb'. Did you mean 'b'"),
        ("a + = b", r"column 5"),
        ("a ^ 2 = b", r"Write a power as \*\*"),
        ("__import__('os') = b", "not a function"),
        ("a.real = b", "Expected '='"),
        ("rate(rate(a)) = b", "cannot stand inside"),
        ("(" * 60 + "a" + ")" * 60 + " = b", "nested more than 50"),
        ("a + " * 30_000 + "a = b", "limit is 100,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_equation_is_pointed_out(balance, words):
    with pytest.raises(InputError, match=rf"balances\.e: .*{words}"):
        Plant.parse({"tags": {"a": {}, "b": {}}, "balances": {"e": balance}})


def test_signs_from_a_word_processor_mean_the_same():
    tags = {"a": read(7), "b–c": read(1), "d": FREE}
    assert reconciled(tags, {"e": "a – 2 × `b–c` = d"})["tags"]["d"]["value"] == 5


def test_impossible_correlations_name_their_tags():
    pairs = [["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]]
    with pytest.raises(InputError, match="among a, b and c"):
        reconciled({name: read(1) for name in "abcd"}, {"e": "a + b = c + d"}, correlations=pairs)
