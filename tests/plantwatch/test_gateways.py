import numpy as np

from connectors.files.writing import write_table
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from plantwatch.api.fit import fit
from plantwatch.api.init import init
from plantwatch.api.replay import replay
from tests.connectors.payloads.gateways import FORMATS
from tests.programs import Client, Mosquitto, Service

TAGS = ("FI101", "FI102", "TI201", "PI301")


def history(seed, rows):
    random = np.random.default_rng(seed)
    values = 50 + random.normal(size=(rows, 1)) + random.normal(0, 0.3, (rows, len(TAGS)))
    times = (1_741_809_600 + 180 * np.arange(rows)) * SECOND
    return Samples(TAGS, times, values.round(1))  # coarse, so that some tags do not change


def essence(events):
    return [[event[key] for key in ("time", "kind", "tags", "message")] for event in events]


def test_each_format_gives_the_events_of_the_file_through_mosquitto(program, tmp_path):
    faulty = history(1, 150)
    faulty.values[40:70, 1] += 5
    faulty.values[[20, 55, 56], 2] = np.nan
    for name, samples in (("normal", history(0, 600)), ("faulty", faulty)):
        write_table([samples], TAGS, {}, tmp_path / f"{name}.parquet")
    init(tmp_path / "normal.parquet", output=(first := tmp_path / "unit.toml"))
    fit(tmp_path / "normal.parquet", first, output=tmp_path / "unit.model")
    result = replay(tmp_path / "faulty.parquet", first, output=tmp_path / "out", report=False)
    expected = essence(result.events())
    assert {"raised", "cleared"} <= {event[1] for event in expected}

    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        plants = {gateway.__name__: tmp_path / f"{gateway.__name__}.toml" for gateway in FORMATS}
        for name, path in plants.items():
            topics = "spBv1.0/plant/#" if name == "sparkplug" else f"{name}/#"
            text = first.read_text().replace("mqtt://127.0.0.1:1883", broker.url)
            text = text.replace("plant/unit/samples", topics).replace("/unit/", f"/{name}/")
            path.write_text(text.replace('name = "unit"', f'name = "{name}"'))
        with (
            broker.listen("plantwatch/+/events") as heard,
            Service(plants.values(), tmp_path / "state") as service,
            Client(broker.port) as sender,
        ):
            for gateway in FORMATS:
                # All at once: a pause of `max_delay` within a sample would finish it early.
                sent = [
                    sender.send(topic.replace("plant", gateway.__name__, topic[0] == "p"), body, 1)
                    for topic, body in list(gateway(faulty))
                ]
                for message in sent:
                    message.wait_for_publish(120)

            def events(name):
                return essence(event for event in heard.events() if event["unit"] == name)

            for name in plants:
                service.wait_for_samples(len(faulty), unit=name)
                service.until(lambda name=name: len(events(name)) >= len(expected), name)
                assert events(name)[: len(expected)] == expected, name
                assert service.metric("samples_total", unit=name) == len(faulty)
