import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant

NAN = np.nan


def minutes(**columns):
    values = np.column_stack(list(columns.values())).astype(float)
    return Samples(tuple(columns), np.arange(len(values)) * 60 * SECOND, values)


def plant(**tags):
    return Plant.parse({"sample_period": 60, "tags": tags, "stages": {"sensors": {}}})


@pytest.mark.parametrize(
    ("counts", "steps"),
    [
        ([10, 12, NAN, 18, 18], [NAN, 2, NAN, 3, 0]),
        ([500, 502, 1, 3], [NAN, 2, NAN, 2]),
        ([99_995, 99_998, 1, 4], [NAN, 3, 3, 3]),
        ([65_530, 65_534, 2], [NAN, 4, 4]),
        ([32_760, 32_765, -32_766], [NAN, 5, 5]),
        ([500, 502, 0, 506, 508], [NAN, 2, NAN, NAN, 2]),
        ([500, 502, 80_000, 80_002], [NAN, 2, NAN, 2]),
    ],
    ids=["gap", "reset", "decimal", "16 bits", "signed", "dropout", "preset"],
)
def test_counts_become_rates_whatever_the_blocks_and_restarts(counts, steps):
    unit, samples = plant(Q={"counter": True}), minutes(Q=counts)
    whole = Pipeline(unit).update(samples).samples.values[:, 0]
    np.testing.assert_allclose(whole, 60 * np.array(steps))
    saved = Pipeline(unit).save()
    for row, expected in enumerate(whole):
        (pipeline := Pipeline(unit)).restore(saved)
        np.testing.assert_equal(pipeline.update(samples[row : row + 1]).samples.values, expected)
        saved = pipeline.save()


def test_fit_recognises_a_totaliser_and_says_so():
    rng = np.random.default_rng(0)
    count = np.cumsum(rng.normal(2, 0.1, 300))
    samples = minutes(Q=count % 250, warming=count, level=count + rng.normal(0, 3, 300), own=count)
    unit = plant(Q={}, warming={"unit": "°C"}, level={}, own={"counter": False})
    model = fit_model(unit, samples)
    assert [name for name, tag in model.plant.tags.items() if tag.counter] == ["Q"]
    assert "totalisers, since they only ever count up: Q." in model.summary["warnings"][0]
    seen = Pipeline(unit, model).update(samples).samples.values
    assert np.nanmean(seen[:, 0]) == pytest.approx(120, rel=0.01)
    with pytest.raises(InputError, match=r"tags\.own\.counter.*fitted on this tag's level"):
        Pipeline(plant(Q={}, warming={}, level={}, own={"counter": True}), model)
