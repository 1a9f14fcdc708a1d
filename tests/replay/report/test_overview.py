import re

import numpy as np
import pytest

from benchmarks._data import synthetic, write_parquet
from monitor.accepting import accept
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from tests.browser import SCRIPT
from tests.monitor.plants import moving_plant_data
from tests.replay.report.test_reports import contents, drawn, look, run  # noqa: F401

NEW_YEAR = 1_735_689_600  # 2025, in UTC


def hourly(samples):
    times = (NEW_YEAR + 3600 * np.arange(len(samples))) * SECOND
    return Samples(samples.tags, times, samples.values)


@pytest.mark.parametrize(
    "data",
    [moving_plant_data, lambda rows, seed: synthetic(6, rows, seed)],
    ids=["moving", "steady"],
)
@pytest.mark.parametrize("wild", [-9999.0, 1e300, np.nan])
def test_one_wild_reading_does_not_move_what_is_expected(data, wild):
    model, samples = fit_model(Plant(sample_period=1), data(3000, 1)), data(300, 2)
    before, spread = Pipeline(model.plant, model).update(samples).expected, samples.values.std(0)
    samples.values[200:220, 1] = wild
    after = Pipeline(model.plant, model).update(samples).expected
    moved = np.abs(after - before) / spread
    assert moved[:, 1].max() < 1
    assert moved[203:].max() < 3  # once it is named


def test_what_is_expected_moves_to_an_accepted_operating_point():
    history, moved = synthetic(6, 3000, 1), synthetic(6, 1000, 1)
    spread = history.values[:, 2].std()
    moved.values[:, 2] += 20 * spread
    model = accept(fit_model(Plant(sample_period=1), history), moved)
    pipeline = Pipeline(model.plant, model)
    for samples in (history[:600], moved[600:]):
        outcome = pipeline.update(samples)
        assert np.abs(outcome.expected - samples.values)[:, 2].max() < 2 * spread
        low, high = pipeline.process.usual()[2]
        assert low < samples.values[:, 2].mean() < high


def test_years_open_with_a_calendar_in_local_days(tmp_path, look):  # noqa: F811
    samples = hourly(synthetic(6, 24 * 400, 1))
    for day, column in ((40, 2), (100, 2), (380, 4)):
        samples.values[24 * day + 16 :][:20, column] += 6  # raised after midnight in Tokyo
    settings = 'timezone = "Asia/Tokyo"\nfalse_alarm_rate = 0.0001'
    result = run(tmp_path, hourly(synthetic(6, 4000)), samples, settings)
    with look(result.report) as page:
        assert page.locator("h2").first.inner_text() == "Calendar"
        days = page.locator("#calendar button.level1")
        assert days.evaluate_all("all => all.map(day => day.title)") == [
            f"{day}: 1 process alarm"
            for day in ("Tue 2025-02-11", "Sat 2025-04-12", "Sat 2026-01-17")
        ]
        assert page.locator("#calendar tbody th").all_inner_texts()[:2] == ["tag2", "tag4"]
        days.first.click()
        drawn(page)
        start, end = page.evaluate("document.querySelector('.plot').layout.xaxis.range")
        assert "2025-02-09" < start < "2025-02-11" < end < "2025-02-14"


def test_spike_in_an_estimate_does_not_flatten_the_measurements(tmp_path, look):  # noqa: F811
    series = [
        {"name": "Measured", "role": "measured", "y": [10, 11, 12, 11, 10]},
        {"name": "Expected", "role": "expected", "y": [10, 11, 900, 11, 10]},
    ]
    chart = {"kind": "trend", "title": "A", "x": [0, 1000, 2000, 3000, 4000], "series": series}
    with look(run(tmp_path, synthetic(3, 500), synthetic(3, 50, 1)).report) as page:
        figure = page.locator("figure").first
        draw = "(f, c) => Charts.draw(f, c, {zone: 'UTC'}).then(plot => plot.layout.yaxis.range)"
        low, high = figure.evaluate(draw, chart)
        assert 9 < low < 10 < 12 < high < 15
        assert "leaves the scale" in figure.inner_text()


def test_many_drift_alarms_take_three_rows_of_the_timeline(tmp_path):
    samples = synthetic(8, 3000, 1)
    for column in range(6):
        samples.values[300 + 400 * column :, column] += 0.6 * samples.values[:, column].std()
    lanes = contents(run(tmp_path, synthetic(8, 4000), samples).report)[1][0]["lanes"]
    assert [lane["state"] for lane in lanes if "state" in lane] == ["drift"] * 3
    assert re.fullmatch(r"\d others", lanes[-1]["name"])


def test_reports_show_known_faults_and_what_the_model_can_see(tmp_path):
    history, later = synthetic(6, 4000), synthetic(6, 600, 1)
    history.values[3500:3700, 2] += 4
    later.values[300:350, 2] += 4
    start, end = map(iso, history.times[[3500, 3699]])
    (log := tmp_path / "log.csv").write_text(f"start,end,name\n{start},{end},{SCRIPT}\n")
    data, report = write_parquet(history, tmp_path / "history.parquet"), tmp_path / "fit.html"
    model = fit(data, rows=":3000", known=log, report=report)  # the fault is outside those rows
    words, charts = contents(report)
    assert "Learned 1 known fault" in words
    assert "cpc, dynamic, cusum" in words
    assert "Expected from" in words
    assert ", ".join(model.summary["expected_from"]["tag0"]["predictors"][:2]) in words
    steps = model.summary["smallest_steps"]
    assert dict(zip(charts[0]["names"], charts[0]["values"], strict=True)) == {
        tag: step["sigmas"] for tag, step in steps.items()
    }
    result = replay(write_parquet(later, tmp_path / "later.parquet"), model=model, output=tmp_path)
    words = contents(result.report)[0]
    assert words.count("It resembles") == 1
    assert "new diagnosis" not in words
    assert SCRIPT not in result.report.read_text() + report.read_text()


def test_data_with_no_clock_has_rows_for_spans_calendar_and_warnings(tmp_path):
    values = synthetic(4, 14_000).values
    values[:, 3] = values[:, 0] + values[:, 1] + np.random.default_rng(0).normal(0, 0.05, 14_000)
    values[123, 3] += 30
    values[5050:5070, 2] += 8
    np.savetxt(data := tmp_path / "data.csv", values, "%.3f", ",", header="A,B,C,D", comments="")
    (plant := tmp_path / "plant.toml").write_text(
        '[stages.dynamic]\n[stages.soft_sensor]\ntarget = "D"'
    )
    model = fit(data, plant, rows=":3000")
    assert any(" at row 123 is far" in warning for warning in model.summary["warnings"])
    report = replay(data, model=model, rows="3000:", output=tmp_path / "out").report
    assert re.search('"Rows 5,000 to 5,099: [^"]*1 process alarm', report.read_text())
    assert re.search(r"stood for [\d,]+ rows", contents(report)[0])
