"""The archive: what it costs the intake, a year's chart against a day's, and a refit's delay."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import Figure, best_times
from benchmarks._live import START, Publisher, Source, bench, taken, wait_until_taken
from connectors.storage import segments
from connectors.storage.rows import SCORE
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from tests.programs import Mosquitto, Service

DAY = 86_400
TURN = 15_000  # samples
FILE = 50_000  # rows: what a unit of 33 tags puts into one file, at a sample a second


def run(quick: bool) -> Iterator[Figure]:
    with bench() as setting:
        source = Source(setting[0])
        yield from _intake(*setting, source, 6 if quick else 20)
        yield from _refit(*setting, source)
        yield from _charts(*setting, source, 60 if quick else 365)


def _intake(
    folder: Path, broker: Mosquitto, publisher: Publisher, source: Source, turns: int
) -> Iterator[Figure]:
    """Two services work off queues in turns. A turn is about one file of the archive."""
    plants = [
        source.plant(folder / name, broker, name, f"[archive]\nenabled = {name}")
        for name in ("true", "false")
    ]
    with Service(plants[:1], folder / "on") as on, Service(plants[1:], folder / "off") as off:

        def work_off(service: Service, topic: str) -> tuple[float, float]:
            process, first = psutil.Process(service.process.pid), taken(service)
            began, used = time.perf_counter(), sum(process.cpu_times()[:2])
            publisher.play(source, topic, first, first + TURN)
            wait_until_taken(service, first + TURN)
            return time.perf_counter() - began, sum(process.cpu_times()[:2]) - used

        spent = [(work_off(on, "true"), work_off(off, "false")) for _ in range(turns + 1)]
        assert on.metric("archive_bytes") > 0
    kept, bare = np.sum(spent[1:], axis=0)
    rate, cpu = bare / kept
    yield Figure("intake rate with the archive ÷ without", rate, at_least=0.9)
    yield Figure("samples for a second of CPU, with the archive ÷ without", cpu, at_least=0.9)


def _refit(
    folder: Path, broker: Mosquitto, publisher: Publisher, source: Source
) -> Iterator[Figure]:
    """From publishing a sample to hearing its statistics, at 20 samples a second."""
    plant, count = source.plant(folder, broker, "refit", "statistics = true"), 30_000
    with Service([plant], folder / "refit") as service:
        publisher.play(source, "refit", 0, count)
        wait_until_taken(service, count)
        delays: dict[bool, list[float]] = {False: [], True: []}
        with broker.listen("plantwatch/refit/statistics") as heard:

            def measure(*, refitting: bool) -> None:
                nonlocal count
                known, began = len(heard.messages), time.monotonic()
                publisher.send([("refit", source.payload(count))])
                count += 1
                service.until(lambda: time.sleep(0.02) or len(heard.messages) > known)
                delays[refitting].append(heard.messages[known].timestamp - began)

            for _ in range(2):
                for _ in range(100):
                    measure(refitting=False)
                service.post("refit")
                while (state := service.get("models")["refit"]["state"]) in ("waiting", "running"):
                    measure(refitting=True)
                assert state == "done"
    for name, share, most in (("median", 0.5, 1.5), ("95th percentile", 0.95, 3)):
        ratio = np.quantile(delays[True], share) / np.quantile(delays[False], share)
        yield Figure(f"{name} delay of a sample during a refit ÷ without", ratio, at_most=most)
    yield Figure("longest delay during a refit, in ms", 1000 * max(delays[True]))
    yield Figure("longest delay without, in ms", 1000 * max(delays[False]))


def _charts(
    folder: Path, broker: Mosquitto, publisher: Publisher, source: Source, days: int
) -> Iterator[Figure]:
    """The page's own request: the score and six tags. The files have only these, to save time."""
    archive, rng = folder / "charts/units/year/archive", np.random.default_rng(0)
    archive.mkdir(parents=True)
    columns, first = (*source.tags[:6], SCORE), START - days * DAY
    values = rng.normal(100, 1, (FILE, len(columns))).round(2)
    for start in range(first, START, FILE):
        times = np.arange(start, min(start + FILE, START)) * SECOND
        data = segments.encode(Samples(columns, times, values[: len(times)]), {}, "", 0)
        segments.new_path(archive, times[0], start).write_bytes(data)
    with Service([source.plant(folder, broker, "year")], folder / "charts") as service:
        publisher.play(source, "year", 0, 10)
        wait_until_taken(service, 10)
        tags = "&".join(f"tag={tag}" for tag in columns[:6])

        def chart(length: int) -> None:
            found = service.get(f"history?from={iso((START - length * DAY) * SECOND)}&{tags}")
            assert len(found["times"]) > 600

        (cold,) = best_times(partial(chart, days), repeats=1)
        long, day = best_times(partial(chart, days), partial(chart, 1), repeats=10)
    yield Figure(f"chart of {days} days of one-second data ÷ of a day", long / day, at_most=3)
    yield Figure("chart of a day, in ms", 1000 * day)
    yield Figure("first chart after a start, of any period, in ms", 1000 * cold)
