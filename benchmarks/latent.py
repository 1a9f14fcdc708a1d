"""The H-principle's methods: PLS against scikit-learn's, soft sensors and the variability chart."""

from collections.abc import Iterator

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from benchmarks import SHARED, Figure, best_times
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.methods.latent.surface import FitOptions, fit_path
from monitor.pipeline import Pipeline
from monitor.plant import Plant

COMPONENTS = 10


def run(quick: bool) -> Iterator[Figure]:
    yield from _speed("tall", 20_000 if quick else 200_000, 50)
    yield from _speed("wide", 200, 2_000 if quick else 20_000)
    table = np.loadtxt(SHARED / "data/gasoline/gasoline.csv", delimiter=",", skiprows=1)
    error = _error(table[:, 1:], table[:, 0], 50, FitOptions(scale=False))
    yield Figure("Gasoline: test RMSEP at the H-principle's choice", error, at_most=0.30)
    yield _curved()
    for rows in (30, 200):
        share = np.mean([_coverage(rows, seed) for seed in range(40 if quick else 300)])
        yield Figure(f"95% interval: coverage, fitted to {rows} values", float(share), 0.93, 0.97)
    yield from _changed_correlation(3 if quick else 20)


def _mixed(rng: np.random.Generator, rows: int, columns: int, hidden: int) -> tuple[Floats, Floats]:
    """Return noisy mixtures of some hidden variables, and those variables."""
    causes = rng.normal(size=(rows, hidden))
    x = causes @ rng.normal(size=(hidden, columns)) + 0.05 * rng.normal(size=(rows, columns))
    return x, causes


def _speed(shape: str, rows: int, columns: int) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    x, causes = _mixed(rng, rows, columns, 20)
    y = causes.sum(axis=1) + rng.normal(size=rows)

    def ours() -> Floats:
        return fit_path(x, y[:, None], FitOptions(), COMPONENTS).at(COMPONENTS).slopes()

    def theirs() -> Floats:
        return np.asarray(PLSRegression(COMPONENTS).fit(x, y).coef_[0])

    name = f"PLS on a {shape} matrix, {rows:,} x {columns:,}"
    times = best_times(ours, theirs, repeats=3)
    yield Figure(f"{name}: time over scikit-learn's", times[0] / times[1], at_most=1.0)
    apart = np.linalg.norm(ours() - theirs()) / np.linalg.norm(theirs())
    yield Figure(f"{name}: coefficients' relative difference", float(apart), at_most=1e-8)


def _error(x: Floats, y: Floats, rows: int, recipe: FitOptions) -> float:
    surface = fit_path(x[:rows], y[:rows, None], recipe).at(None)
    return float(np.sqrt(np.mean((y[rows:] - surface.predict(x[rows:])) ** 2)))


def _curved() -> Figure:
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        x, causes = _mixed(rng, 1200, 12, 3)
        y = causes[:, 0] + 0.6 * causes[:, 0] ** 2 + causes[:, 1] + 0.1 * rng.normal(size=1200)
        ratios.append(
            _error(x, y, 200, FitOptions(quadratic=True)) / _error(x, y, 200, FitOptions())
        )
    return Figure("Curved data: quadratic over linear error, worst of 10", max(ratios), at_most=1.0)


def _pipeline(stages: dict[str, object], table: Floats, rows: int) -> tuple[Pipeline, Samples]:
    """Fit to the first rows, and return the others."""
    tags = tuple(f"x{j}" for j in range(table.shape[1]))
    samples = Samples(tags, np.arange(len(table)) * SECOND, table)
    model = fit_model(Plant.parse({"sample_period": 1, "stages": stages}), samples[:rows])
    return Pipeline(model.plant, model), samples[rows:]


def _coverage(rows: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    x, causes = _mixed(rng, rows + 500, 15, 4)
    y = causes.sum(axis=1) + 0.3 * rng.normal(size=len(x))
    pipeline, rest = _pipeline({"soft_sensor": {"target": "x0"}}, np.column_stack([y, x]), rows)
    pipeline.update(rest)
    return float(pipeline.summary()["soft_sensor"]["targets"]["x0"]["run"]["coverage"])


def _changed_correlation(trials: int) -> Iterator[Figure]:
    shares = []
    for seed in range(trials):
        table = np.random.default_rng(seed).normal(size=(11_000, 10))
        table[:10_000, 1] = 0.8 * table[:10_000, 0] + 0.6 * table[:10_000, 1]
        pipeline, rest = _pipeline({"variability": {}}, table, 5000)
        abnormal = pipeline.update(rest).abnormal
        shares.append([abnormal[5000:].mean(), abnormal[:5000].mean()])
    found, false = np.mean(shares, axis=0)
    yield Figure("variability: detection of one correlation going from 0.8 to 0", found, 0.9)
    yield Figure("variability: false alarms before it, for a budget of 0.01", false, at_most=0.015)
