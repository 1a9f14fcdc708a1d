import csv
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from pyarrow import parquet

from connectors.plantfile import read_plant
from monitor.core.errors import InputError
from plantwatch.api.convert import convert
from plantwatch.api.fit import fit
from plantwatch.api.init import init
from plantwatch.api.replay import replay
from tests.programs import Mosquitto, Service

NAMES = ['a "b"', "=1+1", "x\n[mqtt]", "c:\\d.e", "温度 #1", "@f;=g", "h\x7f\u2028i"]


@pytest.fixture
def export(tmp_path):
    values = np.random.default_rng(0).normal(size=(300, len(NAMES))).round(4)
    with (tmp_path / "export.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *NAMES, "setpoint", "dead", "batch", "anomaly"])
        for row, cells in enumerate(values.tolist()):
            writer.writerow([1_741_809_600 + 90 * row, *cells, 5, "Bad", "red", row % 2])
    return tmp_path / "export.csv"


def test_init_writes_a_plant_file_that_runs_whatever_the_names(export, program, tmp_path):
    path = tmp_path / "unit #1+.toml"
    summary = init(export, output=path, reading={"timezone": "Europe/Oslo", "decimal": "point"})
    file = read_plant(path)
    assert (list(file.plant.tags), file.plant.sample_period) == (NAMES, 90)
    assert (file.plant.timezone, file.plant.input.decimal) == ("Europe/Oslo", "point")
    assert set(summary["left_out"]) == {"setpoint", "dead", "batch", "anomaly"}
    assert "# setpoint = {}  # it is constant, at 5" in path.read_text("utf-8")
    fit(export, path, output=file.model_path)
    replay(export, path, output=tmp_path / "out", report=False)
    assert parquet.read_metadata(tmp_path / "out/samples.parquet").num_rows == 300
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        path.write_text(path.read_text("utf-8").replace(":1883", f":{broker.port}"), "utf-8")
        with Service([path], tmp_path / "state") as service:
            broker.publish(file.mqtt.topics[0], [{"timestamp": 1, **dict.fromkeys(NAMES, 0)}])
            service.wait_for_samples(1)


def test_nothing_is_overwritten_by_accident(export, tmp_path):
    (plant := tmp_path / "unit.toml").write_text("# mine")
    with pytest.raises(InputError, match="--force"):
        init(export, output=plant)
    with pytest.raises(InputError, match="the data itself"):
        convert(export, output=export)
    with export.open("a") as file:
        file.write("1," * 40)
    with pytest.raises(InputError, match="cells"):
        convert(export, output=plant)
    assert (plant.read_text(), len(list(tmp_path.iterdir()))) == ("# mine", 2)


def test_written_csv_holds_no_formula_and_reads_back_the_same(export, tmp_path):
    options = {"ignore": ["dead"]}
    convert(export, output=tmp_path / "a.csv", reading=options)
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        assert not [name for name in next(csv.reader(file)) if name[0] in "=+-@"]
    convert(tmp_path / "a.csv", output=tmp_path / "a.parquet")
    convert(export, output=tmp_path / "b.parquet", reading=options)
    assert parquet.read_table(tmp_path / "a.parquet") == parquet.read_table(tmp_path / "b.parquet")


def test_the_commands(cli, shared, tmp_path):
    data, output = shared / "data/exports/state-words.csv", tmp_path / "t.parquet"
    assert json.loads(cli("convert", data, "-o", output, "--json").stdout)["missing"]["FI102"] == 2
    table = parquet.read_table(output)
    assert (table.column_names[:2], table["FI102"].null_count) == (["time", "FI101"], 2)
    assert "plantwatch fit" in cli("init", output, "-o", tmp_path / "t.toml").stdout
    assert read_plant(tmp_path / "t.toml").plant.tags["TI201"].unit == "°C"
    assert "no such file" in cli("convert", tmp_path / "none", "-o", output, status=2).stderr


def test_a_terminal_shows_progress(export, tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "plantwatch", "convert", export, "-o", tmp_path / "t.parquet"]
    shown = b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        with suppress(OSError):  # how a terminal ends
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    assert b"Converting" in shown
    assert b"100%" in shown
