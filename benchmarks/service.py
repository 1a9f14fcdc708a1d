"""The service on a real broker: its rate, its latency, and its memory over time and under load."""

import asyncio
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import aiomqtt
import numpy as np

from benchmarks import Figure
from benchmarks._live import Publisher, Source, bench, memory, taken, wait_until_taken
from tests.programs import Mosquitto, Service, request


def run(quick: bool) -> Iterator[Figure]:
    with bench() as setting:
        source = Source(setting[0])
        yield from _rate_and_memory(*setting, source, 20_000 if quick else 60_000)
        yield from _latency(*setting, source, 30 if quick else 300)
        yield from _overload(*setting, 3 if quick else 6)


def _bare_rate(broker: Mosquitto, publisher: Publisher, source: Source, count: int) -> float:
    """An aiomqtt subscriber that only counts, working off a queue."""

    async def measure() -> float:
        options = {"identifier": "bare", "clean_session": False}
        async with aiomqtt.Client("127.0.0.1", broker.port, **options) as client:
            await client.subscribe("bare", 1)
        publisher.play(source, "bare", 0, count)
        async with aiomqtt.Client("127.0.0.1", broker.port, **options) as client:
            began, messages = time.perf_counter(), aiter(client.messages)
            for _ in range(count):
                await anext(messages)
            return count / (time.perf_counter() - began)

    return asyncio.run(measure())


def _service_rate(
    service: Service, publisher: Publisher, source: Source, topic: str, count: int
) -> float:
    """The service working off a queue, from the broker through the disk to the last verdict."""
    first = taken(service)
    publisher.play(source, topic, first, first + 1)
    wait_until_taken(service, first + 1)  # the compiled code is in the cache from here on
    service.stop()
    publisher.play(source, topic, first + 1, first + count)
    service.start()
    wait_until_taken(service, first + 2)
    began, before = time.perf_counter(), taken(service)
    wait_until_taken(service, first + count)
    return (first + count - before) / (time.perf_counter() - began)


def _rate_and_memory(
    folder: Path, broker: Mosquitto, publisher: Publisher, source: Source, count: int
) -> Iterator[Figure]:
    with Service([source.plant(folder, broker, "rate")], folder / "rate") as service:
        bare = _bare_rate(broker, publisher, source, count)
        ours = _service_rate(service, publisher, source, "rate", count)
        yield Figure("bare aiomqtt subscriber, messages a second", bare)
        yield Figure("service, durable, 33 tags and default stages, samples a second", ours)
        yield Figure("service ÷ bare subscriber", ours / bare, at_least=0.6)
        sizes = []
        for start in range(count, 8 * count, 5000):
            publisher.play(source, "rate", start, start + 5000)
            wait_until_taken(service, start + 5000)
            sizes.append(memory(service))
        _, second, _, last = map(np.median, np.array_split(sizes, 4))
        name = f"memory in the last ÷ the second quarter of {8 * count:,} samples"
        yield Figure(name, last / second, at_most=1.03)
        yield Figure("most memory in that run, MB", max(sizes), at_most=300)


def _latency(
    folder: Path, broker: Mosquitto, publisher: Publisher, source: Source, trials: int
) -> Iterator[Figure]:
    alarms = "[alarms]\non_delay = 1\noff_delay = 1\nchatter_window = 0\nflood_window = 1"
    plant = source.plant(folder, broker, "latency", alarms)
    with (
        Service([plant], folder / "latency") as service,
        broker.listen("+/+/events", "echo") as heard,
    ):

        def round_trip(topic: str, payload: bytes) -> float:
            before, began = len(heard.messages), time.monotonic()
            publisher.send([(topic, payload)])
            while len(heard.messages) == before:
                assert time.monotonic() < began + 60
                time.sleep(0.001)
            return 1000 * (heard.messages[before].timestamp - began)

        alarm, echo, sent = [], [], 0
        for trial in range(trials + 1):
            # After a gap the stages start afresh, so one normal spell clears the alarm.
            publisher.play(source, "latency", first := trial * 1000, first + 80)
            wait_until_taken(service, sent := sent + 80)
            time.sleep(0.02)
            if not service.get("units")["units"][0]["alarms"]:
                echo.append(round_trip("echo", source.payload(0)))
                alarm.append(round_trip("latency", source.payload(first + 80, source.faulty)))
                sent += 1
    median, worst = np.percentile(alarm[1:], [50, 99])
    yield Figure("publish to alarm on the events topic, median, ms", median)
    yield Figure("publish to alarm on the events topic, 99th percentile, ms", worst)
    yield Figure("that median ÷ a message's way through the broker alone", median / np.median(echo))


def _overload(
    folder: Path, broker: Mosquitto, publisher: Publisher, seconds: int
) -> Iterator[Figure]:
    # Frequent adaptation makes it slow enough for the broker to bring five times as much.
    source = Source(folder, adaptation={"every": 10})
    plant = source.plant(folder, broker, "load", "[adaptation]\nevery = 10")
    with Service([plant], folder / "load", "--store-limit", 8) as service:
        capacity = _service_rate(service, publisher, source, "load", 8000)
        before, first = memory(service), taken(service)
        count, took = round(5.2 * capacity * seconds), []

        def flood() -> None:
            began = time.perf_counter()
            for start in range(0, count, 500):
                time.sleep(max(0, began + seconds * start / count - time.perf_counter()))
                numbers = range(first + start, first + min(start + 500, count))
                publisher.send(("load", source.payload(i)) for i in numbers)
            took.append(time.perf_counter() - began)

        threading.Thread(target=flood).start()
        sizes, answers, deadline = [], [], time.monotonic() + 60 * seconds
        while taken(service) < first + count and time.monotonic() < deadline:
            began = time.perf_counter()
            assert request(service.port, "/metrics")[0] == 200
            answers.append(time.perf_counter() - began)
            sizes.append(memory(service))
            time.sleep(0.25)
        yield Figure("overload: messages offered ÷ what it can take", count / took[0] / capacity, 5)
        yield Figure("overload: most memory ÷ memory before", max(sizes) / before, at_most=1.25)
        yield Figure("overload: slowest answer of /metrics, s", max(answers), at_most=2)
        yield Figure("overload: samples never taken", first + count - taken(service), at_most=0)
