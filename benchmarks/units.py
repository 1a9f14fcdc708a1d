"""How many units at one sample a second one process holds, and what limits it."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import psutil

from benchmarks import Figure, best_times
from benchmarks._live import Publisher, Source, bench, memory, taken, wait_until_taken
from monitor.pipeline import Pipeline
from tests.programs import Service

WARM = 250  # samples that fill the windows and the ring buffer


class Load(NamedTuple):
    units: int
    cores: float
    memory: float
    behind: float
    """The seconds that it needed after the last message."""


def run(quick: bool) -> Iterator[Figure]:
    loads = []
    with bench() as (folder, broker, publisher):
        source = Source(folder)
        for count in (25, 100) if quick else (100, 300, 500):
            names = [f"u{count}-{i}" for i in range(count)]
            plants = [source.plant(folder, broker, name) for name in names]
            with Service(plants, folder / f"state{count}") as service:
                loads.append(load := _load(service, publisher, source, names, 5 if quick else 15))
            yield Figure(f"{count} units of 33 tags: cores in use", load.cores)
            yield Figure(f"{count} units: seconds behind at the end", load.behind)
            if load.behind > 1:
                break
    first, last = loads[0], loads[-1]
    held = max((load for load in loads if load.behind <= 1), default=Load(0, 0, 0, 0))
    yield Figure("most of these units that it kept up with", held.units)
    if last is not first:
        each = (last.memory - first.memory) / (last.units - first.units)
        yield Figure("memory for each further unit, MB", each)
    # Python runs one thread at a time, so about one core is the limit.
    yield Figure("units that would fill one core", first.units / first.cores)
    pipeline, history = Pipeline(source.model.plant, source.model, live=True), source.history
    (alone,) = best_times(lambda: [pipeline.update(history[i : i + 1]) for i in range(500)])
    share = alone / 500 / (first.cores / first.units)
    yield Figure(
        "a sample in the stages alone ÷ its cost in the service (MQTT, disk, threads)", share
    )


def _load(
    service: Service, publisher: Publisher, source: Source, names: list[str], seconds: int
) -> Load:
    for name in names:
        publisher.play(source, name, 0, WARM)
    wait_until_taken(service, WARM * len(names))
    process = psutil.Process(service.process.pid)
    began, before, count = time.perf_counter(), sum(process.cpu_times()[:2]), seconds * len(names)
    for i in range(count):
        second, unit = divmod(i, len(names))
        time.sleep(max(0, began + i / len(names) - time.perf_counter()))
        publisher.send([(names[unit], source.payload(WARM + second))])
    ended, used = time.perf_counter(), sum(process.cpu_times()[:2]) - before
    wait_until_taken(service, WARM * len(names) + count)
    assert taken(service) == WARM * len(names) + count
    return Load(len(names), used / (ended - began), memory(service), time.perf_counter() - ended)
