"""What every stage must do. A stage's test module subclasses `StageContract`."""

import json

import numpy as np
import pytest

from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant

TAGS = ("F1", "F2", "F3", "F4", "F5", "T1", "T2", "quality")
BALANCES = {"mix": "F1 + F2 = F3", "pipe": "F3 = F4", "out": "F4 = F5"}


def small_plant_data(rows, seed, start=0):
    """A mixer and a pipe, two temperatures that follow the flows, and a product quality."""
    rng = np.random.default_rng(seed)
    wander = np.zeros((rows, 3))
    for row in range(1, rows):
        wander[row] = 0.8 * wander[row - 1] + 0.06 * rng.normal(size=3)
    a, b, c = wander.T
    total = 30 + a + b
    true = [
        10 + a,
        20 + b,
        total,
        total,
        total,
        80 + 3 * a + 5 * c,
        60 + 5 * c - b,
        95 + 4 * a - 6 * c,
    ]
    values = np.column_stack(true) + 0.1 * rng.normal(size=(rows, len(TAGS)))
    return Samples(TAGS, (1_700_000_000 + start + np.arange(rows)) * SECOND, values)


def run(pipeline, samples, size):
    """Return the events, the table and the verdicts of feeding samples in blocks of a size."""
    outcomes = [pipeline.update(samples[i : i + size]) for i in range(0, len(samples), size)]
    assert [failure for outcome in outcomes for failure in outcome.failures] == []
    events = [event.to_json() for outcome in outcomes for event in outcome.events]
    table = np.hstack([outcome.table for outcome in outcomes])
    return events, table, np.concatenate([outcome.abnormal for outcome in outcomes])


def joined(parts):
    """Put together what `run` gave for each piece of a stream."""
    events, tables, verdicts = zip(*parts, strict=True)
    return [event for some in events for event in some], np.hstack(tables), np.hstack(verdicts)


def assert_same(first, second):
    assert first[0] == second[0]
    np.testing.assert_allclose(first[1], second[1], rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(first[2], second[2])


class StageContract:
    stages: dict
    """The [stages] table."""

    def plant(self):
        tags = {tag: {"sigma": 0.1} if tag.startswith("F") else {} for tag in TAGS}
        return Plant.parse(
            {"sample_period": 1, "tags": tags, "balances": BALANCES, "stages": self.stages}
        )

    def spoil(self, values):
        """Put a fault that the stage must notice into rows 300 to 450."""
        values[300:450, TAGS.index("F4")] += 3.0

    @pytest.fixture
    def model(self):
        return Model.from_bytes(fit_model(self.plant(), small_plant_data(900, 1)).to_bytes())

    @pytest.fixture
    def stream(self):
        samples = small_plant_data(700, 2, start=1000)
        self.spoil(samples.values)
        samples.values[np.random.default_rng(3).random(samples.values.shape) < 0.01] = np.nan
        samples.times[620:] += 3600 * SECOND
        return samples

    def test_raises_an_alarm_during_the_fault(self, model, stream):
        events = map(json.loads, run(Pipeline(model.plant, model), stream, 700)[0])
        assert any(e["kind"] == "raised" and 300 <= e["sample"] < 450 for e in events)

    @pytest.mark.parametrize("size", [1, 7])
    def test_block_size_changes_nothing(self, model, stream, size):
        whole = run(Pipeline(model.plant, model), stream, 4096)
        assert_same(run(Pipeline(model.plant, model), stream, size), whole)

    @pytest.mark.parametrize("cut", [1, 303, 377])
    def test_save_and_restore_change_nothing(self, model, stream, cut):
        before, after = Pipeline(model.plant, model), Pipeline(model.plant, model)
        run(before, stream[:cut], 50)
        assert after.restore(before.save()) == []
        assert_same(run(after, stream[cut:], 50), run(before, stream[cut:], 50))

    def test_column_order_changes_nothing(self, model, stream):
        turned = Samples(TAGS[::-1], stream.times, stream.values[:, ::-1])
        expected = run(Pipeline(model.plant, model), stream, 100)
        assert_same(run(Pipeline(model.plant, model), turned, 100), expected)

    def test_inputs_are_left_unchanged(self, model, stream):
        pipeline, kept, stored = (
            Pipeline(model.plant, model),
            stream.values.copy(),
            model.to_bytes(),
        )
        np.testing.assert_array_equal(pipeline.update(stream).samples.values, kept)
        np.testing.assert_array_equal(stream.values, kept)
        assert model.to_bytes() == stored

    def test_missing_values_clear_no_alarm(self, model, stream):
        stream.values[440:] = np.nan
        pipeline = Pipeline(model.plant, model)
        run(pipeline, stream[:440], 100)
        active = [alarm["alarm"] for alarm in pipeline.alarms.listing() if alarm["active"]]
        events, _, abnormal = run(pipeline, stream[440:600], 100)
        assert active
        assert not [e for e in map(json.loads, events) if e["kind"] == "cleared"]
        assert np.isnan(abnormal).all()

    def test_recovers_from_absurd_values(self, model):
        samples = small_plant_data(1500, 4, start=1000)
        samples.values[100] = [1e300, -1e300, np.inf, 1e9, 0, 1e-300, -np.inf, 1e18]
        pipeline = Pipeline(model.plant, model)
        _, table, abnormal = run(pipeline, samples, 100)
        assert not np.isinf(table).any()
        assert (abnormal[700:] > 0).mean() < 0.1
        json.dumps(pipeline.summary(), allow_nan=False)

    def test_learns_despite_constant_and_copied_tags_and_missing_cells(self, stream):
        history = small_plant_data(900, 1)
        for samples in (history, stream):
            samples.values[:, TAGS.index("T2")] = 5.0
            samples.values[:, TAGS.index("F5")] = samples.values[:, TAGS.index("F3")]
        history.values[np.random.default_rng(5).random(history.values.shape) < 0.03] = np.nan
        model = fit_model(self.plant(), history)
        json.dumps(model.summary, allow_nan=False)
        _, table, _ = run(Pipeline(model.plant, model), stream, 100)
        assert np.isfinite(table).any()
