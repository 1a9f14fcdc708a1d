import json
import re
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import csv, parquet

from monitor.core.errors import InputError
from plantwatch.api.fit import fit
from plantwatch.api.replay import replay
from plantwatch.api.replay_many import replay_many
from tests.monitor.contract import TAGS, small_plant_data


def write(path, seed, faults=()):
    samples, labels = small_plant_data(2000, seed), np.zeros(2000)
    for rows, size in faults:
        samples.values[rows, 3] += size
        labels[rows] = 1
    columns = {"time": pa.array(samples.times // 10**9, pa.timestamp("s", "UTC"))}
    columns |= dict(zip(TAGS, samples.values.T, strict=True))
    csv.write_csv(pa.table(columns | {"fault": labels}), path)
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write(folder / "normal.csv", 1)
    write(folder / "faulty.csv", 2, [(slice(500, 600), 3.0), (slice(1500, 1550), 0.0)])
    fit(folder / "normal.csv", output=folder / "m.model", reading={"ignore": ["fault"]})
    return folder


def test_bare_csv_goes_from_fit_to_a_named_alarm(cli, files, tmp_path):
    fitted = cli("fit", files / "normal.csv", "-o", tmp_path / "m.model", "--ignore", "fault")
    assert "Learned 8 tags from 2,000 rows" in fitted.stdout
    assert "false alarms a day" in fitted.stdout
    done = cli("replay", files / "faulty.csv", "-m", tmp_path / "m.model", "-o", tmp_path / "out")
    said = re.search(r"F4 is [^;]*; .*? about (\S+) above expected", " ".join(done.stdout.split()))
    assert float(said[1]) == pytest.approx(3, abs=0.3)
    table = parquet.read_table(tmp_path / "out/samples.parquet")
    assert {"time", "abnormal", "cpc.t2", "cpc.limit"} <= set(table.column_names)
    assert len(table) == 2000
    assert all(table["abnormal"].to_pylist()[500:600])


def test_rows_keep_their_numbers_in_a_selection(files, tmp_path):
    by_rows = replay(files / "faulty.csv", model=files / "m.model", output=tmp_path, rows="400:700")
    assert by_rows.summary["samples"] == 300
    assert next(by_rows.events())["sample"] == 504
    span = {"since": by_rows.summary["from"], "until": by_rows.summary["until"]}
    by_time = replay(files / "faulty.csv", model=files / "m.model", output=tmp_path, **span)
    assert by_time.summary["samples"] == 299


def test_scores_agree_with_the_samples_and_events_written(files, tmp_path):
    result = replay(files / "faulty.csv", model=files / "m.model", output=tmp_path, labels="fault")
    scores = result.summary["scores"]
    abnormal = parquet.read_table(tmp_path / "samples.parquet")["abnormal"].to_numpy()
    labels = csv.read_csv(files / "faulty.csv")["fault"].to_numpy() > 0
    assert scores["detection"] == pytest.approx(100 * abnormal[labels].mean())
    assert scores["false_alarm"] == pytest.approx(100 * abnormal[~labels].mean())
    assert [(f["sample"], f["delay"]) for f in scores["faults"]] == [(500, 4), (1500, None)]
    raised = sum((e["kind"], e["alarm"]) == ("raised", "process") for e in result.events())
    assert scores["false_alarms_per_day"] == pytest.approx((raised - 1) * 86_400 / 1850)


def test_labels_that_the_model_learned_from_are_refused(files, tmp_path):
    inputs = fit(files / "faulty.csv").plant.inputs
    assert "fault" not in inputs
    (tmp_path / "plant.toml").write_text(
        "[tags]\n" + "".join(f"{t} = {{}}\n" for t in (*inputs, "fault"))
    )
    model = fit(files / "faulty.csv", tmp_path / "plant.toml")
    with pytest.raises(InputError, match="Fit again with --ignore fault"):
        replay(files / "faulty.csv", model=model, output=tmp_path, labels="fault")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["replay", "faulty.csv"], "There is no model for cpc"),
        (["replay", "faulty.csv", "-m", "normal.csv"], "normal.csv: Cannot open this model"),
        (["replay", "faulty.csv", "-m", "m.model", "--labels", "fualt"], "Did you mean 'fault'?"),
        (["fit", "normal.csv", "--rows", "5-9"], "is not a range of rows"),
        (["fit", "normal.csv", "--from", "2031-01-01"], "No row of the data"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, files, tmp_path, arguments, words):
    assert words in cli(*arguments, "-o", tmp_path / "out", status=2, cwd=files).stderr
    assert not (tmp_path / "out").exists()


def test_an_empty_plant_file_gives_the_defaults_and_a_warning(cli, files, tmp_path):
    (plant := tmp_path / "plant.toml").write_text("# to do\n")
    data, model = [files / "normal.csv", "--rows", ":300", "-c", plant], tmp_path / "m.model"
    for command in (["fit", "-o", model], ["replay", "-m", model, "-o", tmp_path, "--no-report"]):
        assert "plant.toml is empty" in cli(*command, *data).stderr


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "plantwatch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "pyarrow", "casadi", "plotly"}


def outputs(results):
    return [(r.folder.name, r.summary, list(r.events())) for r in results]


def test_processes_and_a_dask_cluster_give_the_results_of_one_process(files, tmp_path):
    from distributed import LocalCluster

    data = [files / "normal.csv", files / "faulty.csv"]
    options = {"model": files / "m.model", "report": False}
    alone = outputs(replay_many(data, output=tmp_path / "a", workers=1, **options))
    assert [name for name, _, _ in alone] == ["normal", "faulty"]
    assert alone[1][2]
    assert outputs(replay_many(data, output=tmp_path / "b", workers=2, **options)) == alone
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(
        n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
    ) as cluster:
        results = replay_many(
            data, output=tmp_path / "c", scheduler=cluster.scheduler_address, **options
        )
        assert cluster.scheduler.n_tasks == 2
    assert outputs(results) == alone


def test_one_bad_file_among_many_does_not_stop_the_others(cli, files, tmp_path):
    data = [files / "absent.csv", files / "faulty.csv"]
    options = ["--each", "--workers", 1, "-m", files / "m.model", "-o", tmp_path, "--json"]
    done = cli("replay", *data, *options, status=2)
    assert "absent.csv" in done.stderr
    assert json.loads(done.stdout)["replays"][str(tmp_path / "faulty")]["samples"] == 2000


def test_soft_sensor_replays_a_file_that_lacks_its_target(files, tmp_path):
    (tmp_path / "plant.toml").write_text('[stages.soft_sensor]\ntarget = "quality"')
    model = fit(files / "normal.csv", tmp_path / "plant.toml", reading={"ignore": ["fault"]})
    table = csv.read_csv(files / "normal.csv")
    csv.write_csv(table.drop_columns("quality"), tmp_path / "inputs.csv")
    assert replay(tmp_path / "inputs.csv", model=model, output=tmp_path).summary["alarms"] == {}
    predicted = parquet.read_table(tmp_path / "samples.parquet")["soft_sensor.prediction"]
    assert np.corrcoef(predicted, table["quality"])[0, 1] > 0.9


def test_replay_in_which_little_was_judged_says_so_and_scores_those_rows_apart(
    files, tmp_path, cli
):
    table = csv.read_csv(files / "faulty.csv")[:700]
    blank = pa.array(np.arange(700) >= 100)
    tags = [name for name in table.column_names if name.startswith(("F", "T", "quality"))]
    for tag in tags:
        table = table.set_column(
            table.column_names.index(tag), tag, pc.if_else(blank, None, table[tag])
        )
    csv.write_csv(table, tmp_path / "blank.csv")
    (tmp_path / "plant.toml").write_text("[stages.dynamic]\n")
    fit(files / "faulty.csv", tmp_path / "plant.toml", rows=":450", output=tmp_path / "m.model")
    options = [
        "-m",
        tmp_path / "m.model",
        "-o",
        tmp_path / "out",
        "--labels",
        "fault",
        "--no-report",
    ]
    said = cli("replay", tmp_path / "blank.csv", *options).stdout
    assert "Only 14.3% of the 700 samples could be judged" in said
    assert "No alarm" not in said
    scores = json.loads((tmp_path / "out/summary.json").read_text())["scores"]
    assert (scores["false_negatives"], sum(scores["unjudged"].values())) == (0, 600)
    assert scores["events"] == {"labelled": 1, "caught": 0, "unjudged": 1, "alarms_outside": 0}
