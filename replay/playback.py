"""Running a pipeline over history."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from monitor.core.actions import Inspection
from monitor.core.samples import Samples
from monitor.pipeline import Outcome, Pipeline
from replay.background import background


def play(
    pipeline: Pipeline, blocks: Iterable[Samples], inspections: Sequence[Inspection] = ()
) -> Iterator[tuple[Samples, Outcome]]:
    """Yield pieces of the blocks, each with its outcome.

    An inspection is applied after the last sample at or before its time, and not at all if it
    comes after the end of the data.
    """
    waiting = deque(inspections)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for block in _ahead(blocks):
            rest = block
            while len(rest) and waiting and (later := rest.times > waiting[0].time).any():
                cut = int(later.argmax())
                outcome = pipeline.update(rest[:cut], threads)
                outcome.events += pipeline.apply(waiting.popleft())
                yield rest[:cut], outcome
                rest = rest[cut:]
            outcome = pipeline.update(rest, threads)
            while waiting and waiting[0].time == pipeline.last_time:
                outcome.events += pipeline.apply(waiting.popleft())
            yield rest, outcome


def _ahead(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """Read the next block on another core while this one is worked on."""
    source = iter(blocks)
    with background() as reader:
        coming = reader.submit(next, source, None)
        while (block := coming.result()) is not None:
            coming = reader.submit(next, source, None)
            yield block
