"""Running a pipeline over history."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from monitor.alarms.actions import Inspection
from monitor.pipeline import Outcome, Pipeline
from monitor.samples import Samples


def play(
    pipeline: Pipeline, blocks: Iterable[Samples], inspections: Sequence[Inspection] = ()
) -> Iterator[tuple[Samples, Outcome]]:
    """Yield pieces of the blocks, each with its outcome.

    An inspection is applied after the last sample at or before its time, and not at all if it
    comes after the end of the data.
    """
    waiting = deque(inspections)
    for block in blocks:
        rest = block
        while len(rest) and waiting and (later := rest.times > waiting[0].time).any():
            cut = int(later.argmax())
            outcome = pipeline.update(rest[:cut])
            outcome.events += pipeline.apply(waiting.popleft())
            yield rest[:cut], outcome
            rest = rest[cut:]
        outcome = pipeline.update(rest)
        while waiting and waiting[0].time == pipeline.last_time:
            outcome.events += pipeline.apply(waiting.popleft())
        yield rest, outcome
