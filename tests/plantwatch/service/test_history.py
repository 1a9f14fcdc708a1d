import json
import random
import threading
import time

import numpy as np
from pyarrow import parquet

from tests.connectors.payloads.gateways import encoder
from tests.plantwatch.service.plants import (
    START,
    TAGS,
    fit_plant,
    messages,
    rows,
    stream,
    write_plant,
)
from tests.plantwatch.service.test_durability import filed
from tests.programs import Client


def test_stream_with_kills_comes_out_once_and_unchanged_and_replays_to_the_live_events(
    tmp_path, broker, serve, cli
):
    # So small a limit has the archive write a file for every few hundred samples.
    plant = write_plant(tmp_path, broker, rest='[archive]\nmax_size = "300kB"', top='model = "m"')
    fit_plant(plant)
    kills, share, rng = 4, 750, random.Random(2)
    samples = stream(kills * share, 1, [(start, start + 30) for start in range(100, 3000, 410)])
    samples.values[5::97, 1] = np.nan
    payloads = [{k: v for k, v in row.items() if v == v} for row in messages(samples)]
    service, output = serve(plant), tmp_path / "history.parquet"

    def feed(part):
        with Client(broker.port) as publisher:
            for start in range(0, share, 10):
                publisher.publish("in/mixer", part[start : start + 10])
                time.sleep(0.004)

    def check():
        cli("history", "--state", service.state, "-o", output)
        table = parquet.read_table(output)
        assert table.column_names == ["time", *TAGS]
        np.testing.assert_array_equal(table["time"].to_numpy().view(np.int64), samples.times)
        np.testing.assert_array_equal(np.column_stack(table.columns[1:]), samples.values)

    for turn in range(kills):
        feeder = threading.Thread(target=feed, args=[payloads[turn * share :][:share]])
        feeder.start()
        time.sleep(rng.uniform(0.05, 0.4))
        service.kill()
        feeder.join()
        service.start()
    service.wait_for_samples(len(samples))
    check()
    service.kill()
    check()
    service.start()
    service.stop()
    check()
    direct = parquet.read_table(service.state / "units/mixer/archive")
    assert sorted(direct["time"].to_numpy().view(np.int64)) == list(samples.times)

    cli("replay", output, "-c", plant, "-o", tmp_path / "again", "--no-report")
    events = list(map(json.loads, (tmp_path / "again/events.jsonl").read_text().splitlines()))
    assert len(events) >= 14
    assert events == filed(service)
    cli("history", "--state", service.state, "-o", tmp_path / "scores.parquet", "--scores")
    np.testing.assert_array_equal(
        parquet.read_table(tmp_path / "scores.parquet")["plantwatch.score"],
        parquet.read_table(tmp_path / "again/samples.parquet")["process.score"],
    )
    fitted = json.loads(cli("fit", output, "-o", tmp_path / "new", "--json").stdout)
    assert fitted["tags"] == list(TAGS)


def test_archive_that_cannot_be_written_raises_an_alarm_and_the_watch_goes_on(
    tmp_path, broker, serve, cli
):
    rest = '[archive]\nmax_size = "100kB"\n[tags]\nF1 = { unit = "t/h" }\nF2 = {}\n[stages.probe]'
    plants = [write_plant(tmp_path, broker, name, rest, file=name[0]) for name in ("a/1", "b")]
    service = serve(*plants)
    (blocked := service.state / "units/b/archive").touch()
    broker.publish("in/a", rows(0, 100))
    for start in (0, 1500):
        broker.publish("in/b", rows(start, start + 1500))
        service.wait_for_samples(start + 1500, unit="b")
    broker.publish("in/b", rows(3000, 3001, F1=500))
    service.until(lambda: service.metric("alarm_active", alarm="instrument:F1"))
    service.until(lambda: service.metric("archive_lost_samples_total"))
    service.until(lambda: service.metric("alarm_active", alarm="archive", unit="b"))
    assert service.ready()
    service.post("reload")  # which mends nothing
    time.sleep(1.5)
    assert service.metric("alarm_active", alarm="archive")
    blocked.unlink()
    service.reload()
    service.until(lambda: not service.metric("alarm_active", alarm="archive"))

    def export(*words, status=0):
        arguments = "history", "--state", service.state, "-o", tmp_path / "out.csv", "--json"
        result = cli(*arguments, *words, status=status)
        return result.stderr if status else json.loads(result.stdout)

    assert export("-u", "b")["rows"] == 3001 - service.metric("archive_lost_samples_total")
    moments = [time.strftime("%F %T", time.gmtime(START + n)) for n in (10, 30)]
    assert export("-u", "a/1", "--from", moments[0], "--until", moments[1])["rows"] == 20
    assert "There are a/1 and b" in export(status=2)
    assert "runs from 2023-11-14T22:13:20Z" in export("-u", "a/1", "--from", "2030-01-01", status=2)


def test_late_samples_are_archived_in_their_place(tmp_path, broker, serve, cli):
    service, output = serve(write_plant(tmp_path, broker)), tmp_path / "out.parquet"
    sent = [row | {"F1": row["timestamp"] % 97} for row in rows(0, 200)]
    broker.publish("in/mixer", sent[:50] + sent[70:150] + sent[50:70] + sent[150:] + sent[55:58])
    service.until(lambda: service.metric("messages_total") == 203)
    assert service.metric("samples_total") == 180

    def exported(*words):
        cli("history", "--state", service.state, "-o", output, *words)
        return parquet.read_table(output)["F1"].to_pylist()

    assert exported() == [row["F1"] for row in sent]
    service.stop()
    assert exported() == [row["F1"] for row in sent]
    assert exported("--no-late") == [row["F1"] for row in sent[:50] + sent[70:]]


def test_historical_sparkplug_values_are_archived_in_their_place(tmp_path, broker, serve, cli):
    spb, output = encoder(), tmp_path / "out.parquet"
    plant = tmp_path / "edge.toml"
    plant.write_text(
        f'name = "edge"\nsample_period = "1s"\n[tags]\nF1 = {{}}\nF2 = {{}}\n'
        f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker.port}"\ntopics = ["spBv1.0/g/+/n/#"]\n'
    )

    def message(kind, seq, seconds, **marks):
        metrics = tuple(
            spb.Metric((START + second) * 1000, tag, spb.DataType.DOUBLE, value=value, **marks)
            for second in seconds
            for tag, value in (("F1", second + 0.5), ("F2", -second - 0.5))
        )
        return kind((START + max(seconds)) * 1000, seq, metrics).encode()

    service = serve(plant)
    broker.publish("spBv1.0/g/NBIRTH/n", [message(spb.NBirth, 0, [10])])
    stored = message(spb.NData, 2, [3, 4], is_historical=True)
    live = [message(spb.NData, seq, [second]) for seq, second in ((1, 11), (3, 12))]
    broker.publish("spBv1.0/g/NDATA/n", [live[0], stored, live[1]])
    service.until(lambda: service.metric("messages_total") == 4)

    def exported(*words):
        cli("history", "--state", service.state, "-o", output, *words)
        table = parquet.read_table(output)
        seconds = table["time"].to_numpy().view(np.int64) // 10**9 - START
        assert table["F1"].to_pylist() == list(seconds + 0.5)
        assert table["F2"].to_pylist() == list(-seconds - 0.5)
        return list(seconds)

    assert exported() == [3, 4, 10, 11, 12]
    service.stop()
    assert exported() == [3, 4, 10, 11, 12]
    assert exported("--no-late") == [10, 11, 12]
