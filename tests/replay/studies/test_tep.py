import json
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from connectors.download import DownloadError, download
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from replay.studies import tep
from replay.studies.tep_files import SHA256
from tests.monitor.contract import run


@pytest.fixture(scope="module")
def paper(shared):
    return json.loads((shared / "reference/tep.json").read_text())


@pytest.fixture(scope="module")
def methods(shared, cli):
    normal = [f"--normal={path}" for path in sorted(shared.glob("data/tep-normal/*.csv"))]
    return json.loads(cli("tep", shared / "data/tep", *normal, "--json").stdout)["methods"]


@pytest.fixture(scope="module")
def training(shared):
    return tep.read_run(shared / "data/tep/d00_te.dat")


@pytest.fixture(scope="module")
def model(training):
    return fit_model(tep.PLANT, training)


@pytest.mark.parametrize(("method", "tolerance"), [("pca_t2", 0.5), ("pca_spe", 0.5), ("cpc", 2.5)])
def test_published_detection_is_reproduced(paper, methods, method, tolerance):
    found = [methods[method]["detection"][str(fault)] for fault in paper["faults"]]
    assert found == pytest.approx(paper["detection_percent"][method], abs=tolerance)
    assert np.mean(found) == pytest.approx(np.mean(paper["detection_percent"][method]), abs=0.5)


def test_published_delays_are_reproduced(paper, methods):
    found = [methods["cpc"]["delay"][str(fault)] for fault in paper["faults"]]
    assert found == pytest.approx(paper["delay_samples"]["cpc"], abs=5)


def test_defaults_find_more_and_cry_wolf_less_than_published_cpc(paper, methods):
    default = methods["default"]
    assert default["mean_detection"] >= 96.0
    assert default["false_alarm"] <= 1.0 < methods["cpc"]["false_alarm"]
    assert default["false_alarms_per_day"] <= 1 / 5
    for fault, delay in zip(paper["faults"][:-1], paper["delay_samples"]["cpc"], strict=False):
        sixth_in_a_row = min(delay, methods["cpc"]["delay"][str(fault)]) + 5
        assert default["alarm"][str(fault)]["delay"] <= sixth_in_a_row + 5


def test_four_sigma_bias_is_named_first(shared, training, model):
    named = 0
    for column, tag in enumerate(tep.TAGS):
        stream = tep.read_run(shared / "data/tep-normal/run03.csv")[:130]
        stream.values[100:, column] += (-1) ** column * 4 * training.values[:, column].std()
        events = Pipeline(model.plant, model).update(stream).events
        named += bool(events) and events[0].tags[0] == tag
    assert named >= 31


@pytest.mark.parametrize("size", [1, 7])
def test_block_size_changes_no_event(shared, model, size):
    stream = tep.read_run(shared / "data/tep/d21_te.dat")
    expected = run(Pipeline(model.plant, model), stream, 4096)[0]
    assert len(expected) >= 2
    assert run(Pipeline(model.plant, model), stream, size)[0] == expected


@pytest.fixture
def mirror(shared):
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=shared / "data/tep"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}", asked
    server.shutdown()
    server.server_close()


def test_files_are_downloaded_once_and_a_damaged_one_again(cli, mirror, tmp_path, monkeypatch):
    source, asked = mirror
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert "The defaults find 96." in cli("tep", "--source", source).stdout
    assert len(asked) == len(SHA256)
    (tmp_path / "plantwatch/tep/d04_te.dat").write_text("cut short")
    download(source, SHA256, tmp_path / "plantwatch/tep", lambda _: None)
    assert asked[len(SHA256) :] == ["/d04_te.dat"]


def test_file_with_another_digest_is_not_kept(mirror, tmp_path):
    with pytest.raises(DownloadError, match="SHA-256 differs"):
        download(mirror[0], {"d01_te.dat": SHA256["d02_te.dat"]}, tmp_path, lambda _: None)
    assert not list(tmp_path.iterdir())


def test_offline_machine_is_told_what_to_do(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = cli("tep", "--source", f"http://127.0.0.1:{deaf.getsockname()[1]}", status=1)
    assert "plantwatch tep FOLDER" in done.stderr


def test_adaptation_adds_no_false_alarms_on_a_plant_with_slow_dynamics(shared, training):
    model = fit_model(tep.PLANT.changed(adaptation={}), training)
    runs = [tep.read_run(shared / f"data/tep-normal/run0{i}.csv") for i in range(3)]
    assert np.mean([Pipeline(model.plant, model).update(one).abnormal for one in runs]) < 0.01
