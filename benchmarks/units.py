"""How many units at one sample a second one process holds, beside the release, and a kill."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
from pyarrow import parquet

from benchmarks import ROOT, Figure
from benchmarks._data import cost_of, release, write_parquet
from benchmarks._live import Source, bench, memory, wait_until_taken
from tests.programs import Service, request

WARM = 40  # samples before the measurement
SCRAPE = 15  # seconds between two readings of /metrics
FAULTY = 6  # samples of a fault
KEEPING_UP = 3.0  # seconds to an alarm


def run(quick: bool) -> Iterator[Figure]:
    most, seconds = (200, 30) if quick else (1000, 240)
    for count in (100,) if quick else (300, 500):
        with fleet(count, released=True) as theirs:
            yield from theirs.measure(f"the release, {count} units", min(seconds, 60))
    with fleet(most, released=False) as ours:
        yield from ours.measure(f"{most:,} units", seconds, KEEPING_UP)
        yield from ours.kill()


class Fleet:
    """Units of 33 tags in one service. Each second they get a sample, one after the other."""

    def __init__(self, service, broker, publisher, source: Source, names: list[str]) -> None:
        self.service, self.broker, self.publisher = service, broker, publisher
        self.source, self.names, self.sent = source, names, WARM
        source.start = round(time.time()) - WARM
        for name in names:
            publisher.play(source, name, 0, WARM)
        wait_until_taken(service, WARM * len(names))

    def stream(self, seconds: int, *, faults: bool = False) -> dict[tuple[str, int], float]:
        """Return when each faulty sample was sent. Each second another unit's fault begins."""
        began, count, sent = time.monotonic(), len(self.names), {}
        for i in range(seconds * count):
            second, unit = divmod(i, count)
            name, number = self.names[unit], self.sent + second
            time.sleep(max(0, began + i / count - time.monotonic()))
            onset = unit * 37 % count
            faulty = faults and onset <= second < onset + FAULTY <= seconds
            if faulty:
                sent[name, self.source.start + number] = time.monotonic()
            body = self.source.faulty if faulty else b""
            self.publisher.send([(name, self.source.payload(number, body))])
        self.sent += seconds
        return sent

    def measure(self, what: str, seconds: int, limit: float | None = None) -> Iterator[Figure]:
        """An alarm's delay shows a backlog wherever it is: in the broker, memory or the journal."""
        process, done, scrapes = psutil.Process(self.service.process.pid), threading.Event(), []

        def scrape() -> None:
            while not done.wait(SCRAPE if scrapes else 1):
                began = time.monotonic()
                with suppress(TimeoutError):
                    request(self.service.port, "/metrics")
                scrapes.append(time.monotonic() - began)

        with self.broker.listen("+/+/events") as heard:
            (scraper := threading.Thread(target=scrape)).start()
            before = sum(process.cpu_times()[:2])
            sent = self.stream(seconds, faults=True)
            used = sum(process.cpu_times()[:2]) - before
            done.set()
            scraper.join()
            wait_until_taken(self.service, self.sent * len(self.names))
            faults = len({name for name, _ in sent})
            self.service.until(lambda: len(_delays(heard, sent)) == faults, "the alarms")
        delays = _delays(heard, sent)
        first, *_, last = map(np.median, np.array_split(delays, 4))
        yield Figure(f"{what}: cores in use", used / seconds)
        yield Figure(f"{what}: seconds to an alarm, median of the first quarter", first)
        yield Figure(f"{what}: and of the last, in {seconds} s", last, at_most=limit)
        yield Figure(f"{what}: the slowest of {faults} alarms", max(delays))
        yield Figure(f"{what}: slowest answer of /metrics, s", max(scrapes))
        yield Figure(f"{what}: memory, MB", memory(self.service))

    def kill(self) -> Iterator[Figure]:
        """Kill it in the middle of the stream, which goes on while it starts again."""
        (streaming := threading.Thread(target=self.stream, args=[30])).start()
        time.sleep(5.5)
        self.service.kill()
        began = time.monotonic()
        _start(self.service)
        yield Figure("after a kill: seconds until it is ready", time.monotonic() - began)
        streaming.join()
        wait_until_taken(self.service, self.sent * len(self.names))
        units = self.service.get("units")["units"]
        wrong = sum(abs(unit["samples"] - self.sent) for unit in units)
        yield Figure("after a kill: samples not judged, or judged twice", wrong, at_most=0)
        self.service.stop()
        times = (self.source.start + np.arange(self.sent)).astype("M8[s]")
        archives = (self.service.state / "units" / name / "archive" for name in self.names)
        found = (parquet.read_table(folder).column(0).to_numpy() for folder in archives)
        wrong = sum(not np.array_equal(one, times) for one in found)
        yield Figure("after a kill: archives that do not hold each sample once", wrong, at_most=0)


@contextmanager
def fleet(count: int, *, released: bool) -> Iterator[Fleet]:
    with bench() as (folder, broker, publisher):
        tree, source = release(folder) if released else ROOT, Source(folder)
        _fit(source, folder, tree)
        names = [f"u{i}" for i in range(count)]
        for name in names:
            source.plant(folder / "plants", broker, name)
        own = {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
        service = Service([folder / "plants"], folder / "state", env=own)
        try:
            _start(service)
            yield Fleet(service, broker, publisher, source, names)
        finally:
            service.kill()


def _fit(source: Source, folder: Path, tree: Path) -> None:
    """Each release fits its own model, and replays with it so that its code is compiled."""
    history = write_parquet(source.history, folder / "history.parquet")
    source.model_path = folder / "own.model"
    cost_of("fit", history, "-o", source.model_path, source=tree)
    cost_of("replay", history, "-m", source.model_path, "-o", folder / "out", source=tree)


def _start(service: Service) -> None:
    service.launch()
    service.until(lambda: '"listening"' in service.log().rpartition("unit started")[2], seconds=600)
    service.until(service.ready)


def _delays(heard, sent: dict[tuple[str, int], float]) -> list[float]:
    """Return the time from the sample that raised each fault's alarm to its event, in order."""
    found: dict[str, tuple[float, float]] = {}
    for message, event in zip(list(heard.messages), heard.json(), strict=False):
        key = event["unit"], round(datetime.fromisoformat(event["time"]).timestamp())
        if event["kind"] == "raised" and key in sent:
            found.setdefault(event["unit"], (sent[key], message.timestamp - sent[key]))
    return [delay for _, delay in sorted(found.values())]
