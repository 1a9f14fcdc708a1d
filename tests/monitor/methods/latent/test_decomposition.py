import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.methods.latent.decomposition import decompose, pcr, pls, selection
from monitor.methods.latent.surface import FitOptions, cross_validate, fit_path

WEIGHTS = pytest.mark.parametrize("weights", [pls, pcr, selection])


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def gasoline(shared):
    table = np.loadtxt(shared / "data/gasoline/gasoline.csv", delimiter=",", skiprows=1)
    path = fit_path(table[:50, 1:], table[:50, :1], FitOptions(scale=False))
    return lambda count: rmse(table[50:, 0] - path.at(count).predict(table[50:, 1:]))


def test_gasoline_errors_are_those_of_the_r_package(gasoline):
    found = [round(gasoline(count), 4) for count in range(1, 6)]
    assert found == [1.1696, 0.2445, 0.2341, 0.3287, 0.2780]


def test_the_h_principle_chooses_well_on_gasoline(gasoline):
    assert gasoline(None) <= 0.30


@pytest.fixture
def simca(shared):
    folder = shared / "data/ldpe"
    return lambda name, **options: np.loadtxt(folder / f"{name}.csv", delimiter=",", **options)


def test_ldpe_is_decomposed_as_simca_does(simca):
    table = simca("LDPE", skiprows=1)[:, 1:]
    mean, scale = table.mean(axis=0), table.std(axis=0, ddof=1)
    x, y = np.hsplit((table - mean) / scale, [14])
    found = decompose(x, y, 6)
    signs = np.sign((found.scores.T * simca("T")).sum(axis=0))
    ours = {
        "T": found.scores.T,
        "W": found.weights.T,
        "R": found.rotation.T,
        "P": found.loadings.T * found.scalings,
        "C": found.y_loadings.T * found.scalings,
    }
    # SIMCA iterates for its weights and stops early, so its last two digits are not converged.
    for name, matrix in ours.items():
        np.testing.assert_allclose(matrix * signs, simca(name), atol=1e-4)
    t2 = np.cumsum(found.scores.T**2 * found.scalings * 53, axis=1)
    np.testing.assert_allclose(t2[:, 2], simca("Hotellings_T2_A3"), rtol=1e-4)
    np.testing.assert_allclose(t2[:, 5], simca("Hotellings_T2_A6"), rtol=1e-4)
    predicted = x @ found.coefficients() * scale[14:] + mean[14:]
    np.testing.assert_allclose(predicted, simca("Yhat_A6"), rtol=5e-7, atol=6e-6)


def test_simcas_own_weights_give_its_scores_more_closely_still(simca):
    table = simca("LDPE", skiprows=1)[:, 1:]
    x, y = np.hsplit((table - table.mean(axis=0)) / table.std(axis=0, ddof=1), [14])
    found = decompose(x, y, 6, lambda so_far: simca("W")[:, so_far.count])
    np.testing.assert_allclose(found.scores.T, simca("T"), atol=1e-5)


@WEIGHTS
def test_full_rank_gives_least_squares(weights):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12)), rng.normal(size=(60, 2))
    found = decompose(x, y, 12, weights)
    np.testing.assert_allclose(found.coefficients(), np.linalg.lstsq(x, y)[0], atol=1e-9)
    np.testing.assert_allclose(found.inverse(), np.linalg.pinv(x), atol=1e-9)


@WEIGHTS
@given(rows=st.integers(2, 40), columns=st.integers(1, 40), rank=st.integers(1, 40))
def test_the_inverse_is_a_generalised_inverse(weights, rows, columns, rank):
    rng = np.random.default_rng([rows, columns, rank])
    x = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    found = decompose(x, rng.normal(size=(rows, 1)), 40, weights)
    assert found.count == min(rows, columns, rank)
    np.testing.assert_allclose(x @ found.inverse() @ x, x, atol=1e-7)
    np.testing.assert_allclose(found.scores.T * found.scalings @ found.loadings, x, atol=1e-7)


def test_the_inverse_is_completed_after_y_is_explained():
    x = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 5)))[0]
    found = decompose(x, x[:, :1], 5)
    np.testing.assert_allclose(x @ found.inverse() @ x, x, atol=1e-12)


def test_selection_takes_the_inputs_that_matter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 15))
    y = 2 * x[:, [3]] - x[:, [11]] + 0.1 * rng.normal(size=(200, 1))
    slopes = fit_path(x, y, FitOptions("selection")).at(None).slopes()
    assert np.flatnonzero(slopes).tolist() == [3, 11]


def test_pcr_regresses_on_the_principal_components():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 6)) @ rng.normal(size=(6, 6)), rng.normal(size=(50, 1))
    axes = np.linalg.eigh(x.T @ x)[1][:, -2:]
    expected = axes @ np.linalg.lstsq(x @ axes, y)[0]
    np.testing.assert_allclose(decompose(x, y, 2, pcr).coefficients(), expected)


@pytest.mark.parametrize("method", ["pls", "pcr", "selection"])
def test_constraints_hold_at_every_rank_and_end_in_constrained_least_squares(method):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(80, 6)) * [1, 10, 100, 0.1, 1, 1] + 5, rng.normal(size=(80, 1))
    matrix, values = np.array([[1.0, 1, 1, 0, 0, 0], [0, 0, 0, 2, 0, 0]]), np.array([1.0, 3.0])
    path = fit_path(x, y, FitOptions(method, constraints=(matrix, values)))
    assert len(path.surfaces) == 4
    for surface in path.surfaces:
        np.testing.assert_allclose(matrix @ surface.slopes(), values)
    centred = x - x.mean(axis=0)
    system = np.block([[centred.T @ centred, matrix.T], [matrix, np.zeros((2, 2))]])
    expected = np.linalg.solve(system, [*centred.T @ y[:, 0], *values])[:6]
    np.testing.assert_allclose(path.at(4).slopes(), expected, atol=1e-8)


CURVES = {
    "bend": lambda t: t[:, 0] + 0.6 * t[:, 0] ** 2 + 0.5 * t[:, 1],
    "saddle": lambda t: t[:, 0] + t[:, 0] * t[:, 1],
    "bowl": lambda t: t[:, 1] ** 2,
}


def quadratic_over_linear(curve):
    rng = np.random.default_rng(1)
    hidden = rng.normal(size=(1200, 3))
    x = hidden @ rng.normal(size=(3, 12)) + 0.05 * rng.normal(size=(1200, 12))
    y = curve(hidden) + 0.1 * rng.normal(size=1200)
    paths = (fit_path(x[:200], y[:200, None], FitOptions(quadratic=q)) for q in (True, False))
    return np.divide(*(rmse(y[200:] - path.at(None).predict(x[200:])) for path in paths))


@pytest.mark.parametrize("curve", CURVES)
def test_the_quadratic_surface_beats_the_plane_on_held_out_curved_data(curve):
    assert quadratic_over_linear(CURVES[curve]) < 0.25


def test_the_quadratic_surface_costs_little_on_flat_data():
    assert quadratic_over_linear(lambda t: t[:, 0] - t[:, 2]) < 1.1


def test_cross_validation_holds_out_whole_blocks():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 3)), rng.normal(size=(40, 1))
    terms = np.column_stack([np.ones(40), x])
    expected = y[:4] - terms[:4] @ np.linalg.lstsq(terms[4:], y[4:])[0]
    np.testing.assert_allclose(cross_validate(x, y, FitOptions(), 3, 3)[0][2, :4], expected[:, 0])
