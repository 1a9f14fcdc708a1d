import json
import socket
import time
from datetime import datetime

import psutil

from plantwatch.service.options import Shard
from tests.plantwatch.service.plants import PROBE, START, messages, rows, stream, write_plant
from tests.programs import free_port, request, wait_for

REJECTED = "plantwatch_rejected_total"


def test_one_units_failure_leaves_the_others_running(tmp_path, broker, serve):
    (tmp_path / "bad.model").write_text("not a model")
    (tmp_path / "typo.toml").write_text("windwo = 1")
    write_plant(tmp_path, broker, "good")
    write_plant(tmp_path, broker, "failing")
    write_plant(tmp_path, broker, "unfit", top='model = "bad.model"')
    write_plant(tmp_path, f"mqtt://127.0.0.1:{free_port()}", "unplugged")
    service = serve(tmp_path, ready=False)
    service.until(lambda: service.metric("broker_connected") == 2)
    broker.publish("in/failing", rows(0, 3, F1=-1))
    broker.publish("in/good", rows(0, 3))
    service.wait_for_samples(6)
    assert service.metric("stage_failures_total", unit="failing", stage="probe") >= 1
    assert service.metric("alarm_active", unit="failing", alarm="stage:probe") == 1
    assert service.metric("alarm_active", unit="good") == 0
    status, text = request(service.port, "/readyz")
    assert (status, set(json.loads(text)["problems"])) == (503, {"typo", "unfit", "unplugged"})
    assert service.metric("unit_state", state="failed") == 2

    write_plant(tmp_path, broker, "typo")
    for name in ("unfit", "unplugged"):
        (tmp_path / f"{name}.toml").unlink()
    service.reload()
    service.until(service.ready)
    assert {unit["unit"] for unit in service.get("units")["units"]} == {"good", "failing", "typo"}


def test_reload_keeps_history_and_keeps_old_settings_if_the_new_are_invalid(
    tmp_path, broker, serve
):
    plant = write_plant(tmp_path, broker)
    service = serve(plant)
    service.post("inspections", tag="F1", failed=True)

    plant.write_text(plant.read_text() + "limt = 10")
    service.reload()
    service.until(lambda: service.metric("reload_failed"))
    assert "Did you mean 'limit'" in service.log()
    broker.publish("in/mixer", rows(0, 1, F1=50))
    service.wait_for_samples(1)
    assert service.ready()
    assert service.metric("alarm_active") == 0

    plant.write_text(plant.read_text().replace("limt", "limit").replace("in/mixer", "in/new"))
    service.reload()
    service.until(lambda: not service.metric("reload_failed") and service.ready())
    broker.publish("in/mixer", rows(5, 6))
    broker.publish("in/new", rows(1, 2, F1=50))
    service.until(lambda: service.metric("alarm_active", tag="F1"))
    assert service.metric("samples_total") == service.metric("messages_total") == 2
    assert service.metric("probe_inspections") == 1


def test_unit_with_no_model_and_no_tags_learns_across_a_restart(tmp_path, broker, serve):
    plant = write_plant(tmp_path, broker, rest="[stages.cusum]")
    plant.write_text(plant.read_text().replace('sample_period = "1s"', ""))
    payloads = messages(stream(700, 2, [(650, 700)]))
    with broker.listen("plantwatch/#") as heard:
        service = serve(plant)
        broker.publish("in/mixer", payloads[:200])
        service.wait_for_samples(200)
        (unit,) = service.get("units")["units"]
        assert (unit["state"], unit["learning"]) == ("learning", {"samples": 200, "wanted": 500})
        service.stop()
        broker.publish("in/mixer", payloads[200:])
        service.start()
        service.wait_for_samples(700)
        event = wait_for(heard.events)[0]
        assert (event["kind"], event["tags"][0]) == ("raised", "T1")
        assert 650 <= event["sample"] < 670
        states = wait_for(lambda: (s := heard.json("/status"))[-1]["state"] == "watching" and s)
    assert states[0] == {"unit": "mixer", "online": True, "state": "learning"}
    assert service.get("units")["units"][0]["sample_period"] == 1
    assert (service.state / "units/mixer/learned.model").exists()

    kinds = [event["kind"] for event in service.post("relearn", by="ann")["events"]]
    assert kinds == ["relearning", "cleared"]
    assert service.metric("unit_state", state="learning") == 1


def test_silence_raises_an_alarm_and_dead_tags_leave_the_metrics(tmp_path, broker, serve):
    plant = write_plant(tmp_path, broker)
    service = serve(plant)
    broker.publish("in/mixer", rows(0, 3))
    service.wait_for_samples(3)
    assert len(service.series(tag="F2")) == 2
    assert service.metric("last_sample_timestamp_seconds") == START + 2
    broker.publish("in/mixer", rows(10, 25, F2=None))
    service.wait_for_samples(18)
    assert service.series(tag="F2") == []
    assert service.metric("tag_value", tag="F1") == service.metric("missing_tags") == 1
    assert (service.metric("gaps_total"), service.metric("missed_samples_total")) == (1, 7)

    plant.write_text(plant.read_text().replace("silence = 3600", "silence = 0.5"))
    service.reload()
    service.until(lambda: service.metric("alarm_active", alarm="silence", category="data"))
    assert service.series(tag="F1") == []
    assert service.get("units")["units"][0]["stale"]
    service.until(service.ready)
    broker.publish("in/mixer", rows(25, 26))
    service.until(lambda: "cleared" in [e["kind"] for e in service.get("events")["events"]])


def test_time_spent_on_a_slow_stage_is_not_silence(tmp_path, broker, serve):
    gate = tmp_path / "gate"
    plant = write_plant(tmp_path, broker, rest=f'{PROBE}gate = "{gate}"', mqtt="silence = 2")
    service = serve(plant)
    gate.touch()
    broker.publish("in/mixer", rows(0, 1))
    service.until(lambda: service.metric("lag_seconds") > 2.5)
    released = time.time()
    gate.unlink()
    service.wait_for_samples(1)
    service.until(lambda: service.metric("alarm_active", alarm="silence"))
    recorded = service.get("events")["events"][0]["recorded"]
    assert datetime.fromisoformat(recorded).timestamp() >= released + 2


def test_bad_messages_are_counted_and_any_name_stays_text(tmp_path, broker, serve):
    name, tag = "../a/+ #'\n", "x\"} 1\n\\'; DROP TABLE events;--<é>"
    rest = f"[tags]\n{json.dumps(tag)} = {{}}\nF1 = {{}}\n[stages.probe]"
    service = serve(write_plant(tmp_path, broker, name, rest, file="odd"))
    junk = [b"\xff\x00", b"{", b"[" * 100_000, b" " * 20_000_000]
    times = *range(START, START + 5), START - 50, "2099-01-01T00:00:00Z", START + 5
    stamped = [{"timestamp": moment, tag: 500, "F1": 1} for moment in times]
    with broker.listen("plantwatch/+/events") as heard:
        broker.publish("in/odd", [*stamped[:2], *junk, *stamped[2:]] + [b"}"] * 50)
        service.until(lambda: service.metric("messages_total") == 62)
        assert service.metric("samples_total", unit=name) == 6
        assert service.metric("last_sample_timestamp_seconds") == START + 5
        counts = {one.labels["reason"]: one.value for one in service.series(REJECTED) if one.value}
        assert counts == {"malformed": 52, "too_deep": 1, "too_large": 1, "late": 1, "future": 1}
        assert service.metric("alarm_active", unit=name, tag=tag) == 1
        assert [(event["unit"], event["tags"]) for event in wait_for(heard.events)] == [
            (name, [tag])
        ]
    assert service.get("events")["events"][0]["tags"] == [tag]
    logged = [json.loads(line)["event"] for line in service.log().splitlines()]
    assert logged.count("message rejected") == 10
    assert len(list((service.state / "units").iterdir())) == 1


def test_readings_are_published_and_slow_work_delays_nothing(tmp_path, broker, serve):
    gate = tmp_path / "gate"
    gate.touch()
    slow = write_plant(tmp_path, broker, "slow", f'{PROBE}slow = true\ngate = "{gate}"')
    quick = write_plant(tmp_path, broker, "quick", mqtt='statistics = true\noutput_topic = "out"')
    with broker.listen("plantwatch/#", "out/#") as heard:
        service = serve(slow, quick)
        broker.publish("in/quick", rows(0, 1))
        (reading,) = wait_for(lambda: heard.json("out/probe"))
        assert reading["tags"] == {"F1": {"probe_value": 1.0}, "F2": {"probe_value": 2.0}}
        (statistics,) = wait_for(lambda: heard.json("out/statistics"))
        assert statistics["values"] == {"probe.first": 1.0}

        for i in range(5):
            broker.publish("in/slow", rows(i, i + 1, F1=i))
            service.wait_for_samples(i + 1, unit="slow")
        gate.unlink()
        wait_for(lambda: len(heard.json("slow/probe")) == 2)
        assert [m["values"]["probe_slow"] for m in heard.json("slow/probe")] == [0, 4]
    assert service.metric("probe_slow") == 4

    broker.publish("in/slow", rows(5, 6, F1=-2))  # which ends the other process
    service.until(lambda: service.metric("slow_work_failures_total"))
    broker.publish("in/slow", rows(6, 7, F1=6))
    service.until(lambda: service.metric("probe_slow") == 6)
    other = psutil.Process(int(service.metric("probe_pid")))
    assert other.pid != service.process.pid
    service.kill()
    wait_for(lambda: not other.is_running() or other.status() == psutil.STATUS_ZOMBIE)


def test_two_shards_give_the_events_of_one_process_and_state_moves_with_its_folder(
    tmp_path, broker, serve
):
    names = [f"unit{i}" for i in range(6)]
    plants = [write_plant(tmp_path, broker, name) for name in names]
    whole = serve(*plants, state="whole")
    shards = [serve(*plants, options=["--shard", f"{i}/2"], state=f"shard{i}") for i in range(2)]
    owned = [{unit["unit"] for unit in shard.get("units")["units"]} for shard in shards]
    assert all(owned)
    assert sorted([*owned[0], *owned[1]]) == names

    def events(*services):
        found = [event for service in services for event in service.get("events")["events"]]
        return {event["id"]: {**event, "recorded": None} for event in found}

    for i, name in enumerate(names):
        broker.publish(f"in/{name}", rows(0, i + 1) + rows(i + 1, 10, F1=500))
    wait_for(lambda: len(events(whole)) == len(events(*shards)) == 6)
    assert events(*shards) == events(whole)

    for shard in shards:
        shard.stop()
    for name in names:
        broker.publish(f"in/{name}", rows(10, 12))
    for folder in (shards[1].state / "units").iterdir():
        folder.rename(shards[0].state / "units" / folder.name)
    merged = serve(*plants, state="shard0")
    wait_for(lambda: len(events(whole)) == len(events(merged)) == 12)
    assert events(merged) == events(whole)


def test_one_more_shard_moves_only_the_units_that_it_takes():
    names = [f"unit{i}" for i in range(400)]
    three, four = (
        {name: [Shard(i, count).owns(name) for i in range(count)].index(True) for name in names}
        for count in (3, 4)
    )
    assert {four[name] for name in names if four[name] != three[name]} == {3}
    assert all(70 < list(four.values()).count(i) < 130 for i in range(4))


def test_systemd_hears_of_readiness_and_life(tmp_path_factory, broker, serve):
    folder = tmp_path_factory.mktemp("sd")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "n"))
        systemd.settimeout(60)
        env = {"NOTIFY_SOCKET": str(folder / "n"), "WATCHDOG_USEC": "6000000"}
        serve(write_plant(folder, broker), env=env)
        wait_for(lambda: systemd.recv(99) == b"READY=1")
        assert systemd.recv(99) == b"WATCHDOG=1"
