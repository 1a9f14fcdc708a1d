import json

import numpy as np
import pytest

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.methods.latent.interpretation import principal_variables, simplify
from monitor.plant import Plant
from plantwatch.api.interpretation import aids
from plantwatch.cli.output.interpretation import print_aids

FLOWS, HEATS = [f"F{i}" for i in range(6)], [f"T{i}" for i in range(3)]


def model_of(stages):
    """Two groups of tags that move together, a tag on its own, and a quality that flows set."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(2000, 3))
    values = hidden[:, [0] * 6 + [1] * 3 + [2, 0]] + 0.2 * rng.normal(size=(2000, 11))
    samples = Samples((*FLOWS, *HEATS, "[red]lone", "quality"), np.arange(2000) * SECOND, values)
    return fit_model(Plant.parse({"stages": stages}), samples)


@pytest.fixture(scope="module")
def found():
    model = model_of({"shewhart": {}, "soft_sensor": {"target": "quality", "components": 1}})
    return json.loads(json.dumps(aids(model), allow_nan=False))


def test_principal_variables_are_one_from_each_group(found):
    first, second, third = (entry["tag"] for entry in found["modes"][""]["principal_variables"])
    assert first in (*FLOWS, "quality")
    assert (second[0], third) == ("T", "[red]lone")


def test_principal_variables_explain_what_regression_on_them_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 6)) @ rng.normal(size=(6, 6))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    chosen, explained = principal_variables(np.corrcoef(x.T), 2)
    assert chosen[0] == np.diag(x.T @ x @ x.T @ x).argmax()
    assert explained[1] == pytest.approx(1 - np.linalg.lstsq(x[:, chosen], x)[1].sum() / x.size)


def test_unrelated_tags_come_first_among_those_to_drop(found):
    drop = found["modes"][""]["drop"]
    assert [entry["unrelated"] for entry in drop] == [True] + [False] * 10
    assert drop[0]["tag"] == "[red]lone"
    inputs = found["soft_sensors"]["quality"]["drop"]
    assert {entry["tag"] for entry in inputs if entry["unrelated"]} == {*HEATS, "[red]lone"}


def test_simplified_loadings_recover_the_groups(found):
    components = found["modes"][""]["loadings"]["components"]
    assert [set(component) for component in components] == [{*FLOWS, "quality"}, set(HEATS)]


def test_the_reported_divergence_is_that_of_the_covariances():
    rng = np.random.default_rng(0)
    full = 0.04 * rng.normal(size=(12, 3)) + 0.8 * np.eye(3)[np.arange(12) % 3]
    simple = simplify(full, 100)
    own = np.diag(1 - (full**2).sum(axis=1))
    ratio = np.linalg.solve(full @ full.T + own, simple.loadings @ simple.loadings.T + own)
    assert simple.divergence == pytest.approx(
        100 * (np.trace(ratio + np.linalg.inv(ratio)) / 2 - 12)
    )
    assert simple.divergence <= simple.limit
    assert np.mean(simple.loadings == 0) == pytest.approx(2 / 3)


def test_a_soft_sensor_alone_has_aids_and_names_print_as_text(capsys):
    print_aids(aids(model_of({"soft_sensor": {"target": "quality"}})))
    printed = capsys.readouterr().out
    assert "[red]lone" in printed
    assert "Principal variables" in printed
    assert "soft sensor for quality" in printed
