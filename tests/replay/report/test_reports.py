import json
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks._data import synthetic, write_parquet
from benchmarks.report import charts_in
from connectors.files import open_table
from monitor.core.samples import Samples
from monitor.core.times import iso
from monitor.pipeline import Pipeline
from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from replay.report.episodes import MOST_CHARTED, MOST_LISTED
from replay.report.replay import ReplayReport
from replay.studies import demo
from tests.browser import MARKUP, SCRIPT, chromium, traces, visit
from tests.programs import ROOT, wait_for

START = 1_741_809_600 * 10**9  # 21:00 in Oslo


@pytest.fixture(scope="module")
def look(program):
    with chromium(program("chromium")) as browser:

        @contextmanager
        def opened(path):
            # The browser's own zone must not show anywhere.
            with visit(browser, path.as_uri(), offline=True, timezone_id="Asia/Tokyo") as page:
                drawn(page)
                yield page

        yield opened


def drawn(page):
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")


def contents(path):
    """Return a report's words and its charts, with no browser."""
    text = path.read_text().partition("<body")[2].partition("<script>")[0]
    return " ".join(re.sub(r"<script.*?</script>|<[^>]*>", " ", text).split()), charts_in(path)


def line(chart, name):
    return np.array(next(s["y"] for s in chart["series"] if s["name"] == name), float)


def run(folder, history, samples, settings="", **options):
    plant = folder / "plant.toml"
    plant.write_text(settings)
    model = history and fit(write_parquet(history, folder / "history.parquet"), plant)
    data = write_parquet(samples, folder / "data.parquet")
    return replay(data, plant, model or None, output=folder / "out", **options)


@pytest.fixture(scope="module")
def reactor(tmp_path_factory):
    """An upset, a biased meter, a gap, a stop, and a tag that goes missing."""
    plant = demo.simulator(START)
    history, parts = plant.run(demo.HISTORY).samples, []
    script = [(300, {}, {}), (100, demo.POOR_COOLING, {}), (300, {}, {}), (300, {}, {"FI104": 2.4})]
    for rows, plant.upsets, plant.biases in script:
        parts.append(plant.run(rows).samples)
    plant.run(120)
    parts.append(plant.run(200).samples)
    parts[-1].values[:100, 0] = 0
    parts[-1].values[150:, -1] = np.nan
    settings = 'when = "FI101 > 5"\ntimezone = "Europe/Oslo"\n'
    settings += (ROOT / "config/demo.toml").read_text()
    return run(tmp_path_factory.mktemp("reactor"), history, Samples.join(parts), settings)


def test_report_opens_offline_explains_the_alarms_and_zooms(reactor, look):
    with look(reactor.report) as page:
        verdict = page.locator("#verdict").inner_text()
        assert "Instrument alarms pointed to reactor outlet flow (FI104)." in verdict
        assert "1,100 samples that were judged; 100 had no verdict" in verdict
        first = page.locator("details.alarm").first
        expect(first).to_contain_text(re.compile(r"High\s+2025-03-12 21:05:\d\d CET"))
        assert set(traces(first.locator("figure").first)) == {"Measured", "Expected", "Its band"}
        lanes = page.locator("#timeline .ytick").all_text_contents()
        assert {"Process", "FI104 biased", "Not judged", "No data"} <= set(lanes)
        expect(page.locator("#instruments tbody tr").first).to_contain_text("(FI104) Inspect")
        expect(page.locator("#data")).to_contain_text("Time had 1 gap, of 2 min in all.")
        expect(page.locator("#data tbody")).to_contain_text(re.compile(r"\(PI301\)\s*50"))

        def shown():
            drawn(page)
            plot = page.locator("#statistics .js-plotly-plot").last
            start, end = map(datetime.fromisoformat, plot.evaluate("p => p.layout.xaxis.range"))
            return start, (end - start).total_seconds()

        whole = shown()
        assert whole == (datetime.fromisoformat("2025-03-12 21:00"), 1319)
        page.locator("#timeline").scroll_into_view_if_needed()
        box = page.locator("#timeline .nsewdrag").last.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 20, steps=3)
        page.mouse.up()
        wait_for(lambda: shown() != whole, "the zoom")
        start, length = shown()
        assert (start - whole[0]).total_seconds() == pytest.approx(1319 / 2, abs=5)
        assert length == pytest.approx(1319 / 4, abs=5)
        page.get_by_label("Zoom out").press("Enter")
        wait_for(lambda: shown()[1] == pytest.approx(2 * length, abs=0.01), "twice the length")
        page.get_by_text("Whole period", exact=True).press("Enter")
        wait_for(lambda: shown() == whole, "the whole period")
        first.get_by_text("Show on the timeline").click()
        wait_for(lambda: shown()[1] < whole[1], "the alarm's period")
        page.locator("#timeline .nsewdrag").last.dblclick()
        wait_for(lambda: shown() == whole, "the whole period")


def test_flows_show_the_bias_between_measured_and_reconciled(reactor):
    charts = [c for c in contents(reactor.report)[1] if "FI104" in c["title"] and c.get("linked")]
    adjustment = line(charts[0], "Measured") - line(charts[0], "Reconciled")
    seconds = (np.array(charts[0]["x"]) - START // 10**6) / 1000
    assert abs(adjustment[seconds < 700].mean()) < 0.1
    assert adjustment[(seconds > 800) & (seconds < 990)].mean() == pytest.approx(2.4, abs=0.3)


def shifted(seed, rows=1500, tags=6, at=slice(600, 700), by=4.0):
    samples = synthetic(tags, rows, seed)
    samples.values[at, 2] += by
    return samples


def in_modes(samples):
    grade = (np.arange(len(samples)) // (len(samples) // 2)).astype(float)
    values = samples.values * (1 + grade[:, None]) + 20 * grade[:, None] * np.arange(6)
    return Samples((*samples.tags, "grade"), samples.times, np.column_stack([values, grade]))


def drifting(samples):
    return replace(samples, values=samples.values + np.arange(len(samples))[:, None] / 3000)


def swinging(samples):
    samples.values[600:700, 2] += 2 * (-1) ** np.arange(100)
    return samples


@pytest.mark.parametrize(
    ("history", "samples", "settings"),
    [
        (synthetic(6, 2000), shifted(1), ""),
        (synthetic(6, 2000), swinging(shifted(1, by=0)), ""),
        (in_modes(synthetic(6, 3000)), in_modes(shifted(1)), 'mode = "grade"'),
        (synthetic(6, 2000), drifting(shifted(1, 4000)), "[adaptation]"),
    ],
    ids=["shift", "swing", "modes", "adaptation"],
)
def test_chart_agrees_with_the_words_of_the_alarm(tmp_path, history, samples, settings):
    result = run(tmp_path, history, samples, settings)
    event = next(e for e in result.events() if e["kind"] == "raised" and e["sample"] >= 600)
    at = datetime.fromisoformat(event["time"]).timestamp() * 1000
    chart = next(c for c in contents(result.report)[1] if c.get("stood", [0])[0] == at)
    departures, row = line(chart, "Measured") - line(chart, "Expected"), chart["x"].index(at) + 1
    suspect = event["details"]["suspects"][0]
    assert chart["title"] == suspect["tag"] == "tag2"
    assert line(chart, "Measured")[row - 1] == pytest.approx(suspect["value"], abs=0.001)
    assert line(chart, "Expected")[row - 1] == pytest.approx(suspect["expected"], abs=0.001)
    if suspect["pattern"] == "step":
        assert np.median(departures[row - 3 : row]) == pytest.approx(suspect["departure"], rel=0.01)
    else:
        assert np.abs(departures[row - 8 : row]).mean() == pytest.approx(suspect["swing"], rel=0.5)
    assert abs(departures[:40].mean()) < 0.3


def test_report_does_not_depend_on_how_the_stream_is_cut(reactor, tmp_path):
    folder = reactor.folder.parent
    model = fit(folder / "history.parquet", folder / "plant.toml")
    samples = Samples.join(list(open_table([folder / "data.parquet"], model.plant).blocks()))
    pipeline = Pipeline(model.plant, model)
    report = ReplayReport(pipeline)
    for start in range(0, len(samples), 7):
        report.add(pipeline.update(samples[start : start + 7]))
    report.write(tmp_path / "cut.html", reactor.summary)
    (words, charts), (whole_words, whole) = map(contents, (tmp_path / "cut.html", reactor.report))
    assert words == whole_words
    for chart, other in zip(charts, whole, strict=True):
        assert (chart.get("x"), chart.get("lanes")) == (other.get("x"), other.get("lanes"))
        for a, b in zip(chart.get("series", ()), other.get("series", ()), strict=True):
            np.testing.assert_allclose(np.array(a["y"], float), np.array(b["y"], float), 2e-3)


def test_a_new_diagnosis_gets_charts_of_its_own(tmp_path):
    samples = shifted(1, at=slice(600, 640))
    result = run(tmp_path, synthetic(6, 2000), samples)
    model = fit(tmp_path / "history.parquet", tmp_path / "plant.toml")
    pipeline = Pipeline(model.plant, model)
    report, outcome = ReplayReport(pipeline), pipeline.update(samples)
    raised = outcome.events[0]
    later = {"sample": 630, "time": iso(samples.times[630]), "tags": ("tag4",)}
    outcome.events.insert(1, replace(raised, kind="updated", **later))
    report.add(outcome)
    report.write(result.report, result.summary)
    words, charts = contents(result.report)
    assert "1 process alarm in" in words
    assert "new diagnosis" in words
    assert len(charts[0]["lanes"][0]["spans"]) == 1
    assert [c["title"] for c in charts if c.get("marks", [{}])[0].get("name") == "Update"] == [
        "tag4"
    ]


def test_hostile_names_stay_text(tmp_path, look):
    names = (MARKUP, "tag1", SCRIPT, "</script><!--", "tag4", "tag5")
    history, samples = (replace(s, tags=names) for s in (shifted(0, 2000, by=30), shifted(1)))
    samples.values[900:1200, 0] = samples.values[900, 0]
    tags = "".join(f"{json.dumps(name)} = {{ unit = {json.dumps(SCRIPT)} }}\n" for name in names)
    result = run(tmp_path, history, samples, f"name = {json.dumps(SCRIPT)}\n[tags]\n{tags}")
    with look(result.report) as page:
        assert page.title().startswith(f"Replay of {SCRIPT}")
        expect(page.locator("details.alarm summary").first).to_contain_text(f"{SCRIPT} is ")
        expect(page.locator("details.alarm figcaption b").first).to_have_text(f"{SCRIPT}, {SCRIPT}")
        page.locator("#timeline .point").nth(1).hover(force=True)
        expect(page.locator(".hovertext")).to_contain_text(f"{MARKUP} frozen")
        assert page.locator("svg a").count() == 0
    fit(tmp_path / "history.parquet", tmp_path / "plant.toml", report=tmp_path / "fit.html")
    with look(tmp_path / "fit.html") as page:
        assert set(names) <= set(page.locator("#components .ytick").all_text_contents())
        expect(page.locator("#left-out tbody tr").first).to_contain_text(SCRIPT)
        scores = page.locator("#components figure").first
        expect(scores.locator("figcaption")).to_contain_text("Left out")
        assert page.locator("svg a").count() == 0


def test_thousands_of_alarms_are_counted_and_the_longest_explained(tmp_path):
    samples = synthetic(2, 60_000)
    samples.values[np.arange(60_000) % 30 < 8, 0] = 500
    samples.values[30_000:31_000, 0] = 500 + samples.values[30_000:31_000, 1]
    settings = "[alarms]\nflood_count = 1000\nchatter_count = 10000\noff_delay = 2\n"
    settings += "[tags]\ntag0 = { range = [-50, 50] }\ntag1 = {}\n[stages.sensors]"
    result = run(tmp_path, None, samples, settings)
    words, charts = contents(result.report)
    total = result.summary["alarms"]["instrument"]
    assert total > 1900
    assert f"{total:,} instrument alarms in 60,000 samples." in words
    assert f"Not listed: {total - MOST_LISTED:,} shorter alarms." in words
    assert "No process stage ran" in words
    stood = [chart["stood"] for chart in charts if "stood" in chart]
    assert len(stood) == MOST_CHARTED["instrument"]
    assert max(end - start for start, end in stood) >= 1_000_000
    assert result.report.stat().st_size < 6e6


def test_a_lone_spike_survives_thinning(tmp_path):
    samples = shifted(1, 60_000, at=slice(41_234, 41_235), by=50)
    result = run(tmp_path, synthetic(6, 2000), samples, "[stages.pca]")
    words, charts = contents(result.report)
    score = next(chart for chart in charts if chart["title"] == "Process score")
    peak = line(score, "Score").argmax()
    assert "lowest and highest of every 8 samples" in words
    assert line(score, "Score")[peak] > 100
    assert abs(score["x"][peak] - samples.times[41_234] // 10**6) < 8000
    assert "fitted on some of these same times" in words


def test_labels_are_scored_and_a_prediction_from_the_past_is_drawn(shared, tmp_path):
    data, plant = shared / "data/skab/valve1/0.csv", ROOT / "config/skab.toml"
    model = fit(data, plant, rows="0:400")
    result = replay(data, plant, model, rows="400:", labels="anomaly", output=tmp_path)
    words, charts = contents(result.report)
    scores = result.summary["scores"]
    assert f"Faulty samples found {scores['detection']:.1f}% {scores['true_positives']} of" in words
    assert "Labelled fault" in [lane["name"] for lane in charts[0]["lanes"]]
    assert "same times" not in words
    details, chart = next(result.events())["details"], charts[2]
    departures = line(chart, "Measured") - line(chart, "Expected")
    then, suspect = chart["x"].index(chart["stood"][0]), details["suspects"][0]
    assert details["expected_from"] == "mean"
    assert departures[then] == pytest.approx(suspect["value"] - suspect["expected"], abs=0.01)


def test_soft_sensor_is_drawn_with_or_without_laboratory_values(tmp_path):
    samples, settings = synthetic(6, 300, 1), '[stages.soft_sensor]\ntarget = "tag5"'
    words, charts = contents(run(tmp_path, synthetic(6, 500), samples, settings).report)
    assert "tag5 was predicted with a typical error of" in words
    np.testing.assert_allclose(line(charts[-1], "Laboratory"), samples.values[:, 5], rtol=1e-3)
    assert np.corrcoef(line(charts[-1], "Predicted"), samples.values[:, 5])[0, 1] > 0.7
    blind = run(tmp_path, synthetic(6, 500), samples.select(samples.tags[:5]), settings)
    assert "no laboratory value to compare with" in contents(blind.report)[0]


def test_one_sample_with_no_alarm_makes_a_report(tmp_path, look):
    with look(run(tmp_path, synthetic(3, 500), synthetic(3, 1, 1)).report) as page:
        expect(page.locator("h1")).to_have_text("No alarm in 1 sample.")
        assert page.locator("#timeline .point").count() == 1


def test_no_report_loads_nothing_of_it_and_leaves_no_old_one(tmp_path):
    result = run(tmp_path, None, synthetic(2, 50), "[stages.sensors]")
    assert result.report
    command = [sys.executable, "-X", "importtime", "-m", "plantwatch", "replay", "data.parquet"]
    command += ["-c", "plant.toml", "-o", "out", "--no-report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "replay.outputs" in done.stderr
    assert not re.search(r"jinja2|plotly|replay\.report", done.stderr)
    assert result.report is None
    assert "report.html" not in done.stdout


def test_fit_suggests_the_rest_and_its_report_overwrites_no_input(tmp_path, cli):
    data = write_parquet(synthetic(3, 700), tmp_path / "data.parquet")
    arguments = ["fit", data, "--rows", ":500", "-o", tmp_path / "m", "--report"]
    assert "would overwrite" in cli(*arguments, data, status=2).stderr
    assert "--rows 500:" in cli(*arguments, tmp_path / "new/fit.html").stdout
    assert "Learned 3 tags from 500 rows" in contents(tmp_path / "new/fit.html")[0]


def test_tep_report_compares_every_fault(shared, tmp_path, cli, look):
    done = cli("tep", shared / "data/tep", "--json", "--report", tmp_path / "tep.html")
    methods = json.loads(done.stdout)["methods"]
    with look(tmp_path / "tep.html") as page:
        shares = [f"{method['detection']['10']:.1f}%" for method in methods.values()]
        assert page.locator("tbody tr").nth(9).locator("td").all_inner_texts()[2:6] == shares
        assert page.locator("#comparison .point").count() == 4 * 21
        assert page.locator("#runs .js-plotly-plot").count() == 21


def test_data_with_no_clock_is_shown_by_row(look, tmp_path):
    values = np.random.default_rng(0).normal(size=(900, 1)) + np.random.default_rng(1).normal(
        0, 0.1, (900, 3)
    )
    values[700:760, 0] += 5
    np.savetxt(data := tmp_path / "data.csv", values, "%.3f", ",", header="A,B,C", comments="")
    (plant := tmp_path / "plant.toml").write_text('sample_period = "3min"')
    model = fit(data, plant, rows=":500", report=tmp_path / "fit.html")
    result = replay(data, model=model, rows="500:", output=tmp_path / "out")
    raised = next(event for event in result.events() if event["sample"] >= 700)
    assert f"row {raised['sample']}" in contents(result.report)[0]
    first = "#left-out .plot, #timeline .plot"
    span = f"document.querySelector('{first}').layout.xaxis.range"
    for path, rows in ((tmp_path / "fit.html", [0, 499]), (result.report, [500, 899])):
        with look(path) as page:
            assert page.evaluate(span) == rows
            assert not re.search(
                "2000|Jan", " ".join(page.locator("figure, .when").all_inner_texts())
            )
            zoom = {"xaxis.range[0]": 0, "xaxis.range[1]": 40}
            page.locator(first).first.evaluate("(p, z) => void Plotly.relayout(p, z)", zoom)
            drawn(page)
            assert page.evaluate(span) == [0, 40]
