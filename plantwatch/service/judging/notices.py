"""What is wrong with a unit's input, as events and alarms of the category `data`."""

from collections.abc import Iterator

import numpy as np

from connectors.payloads.notices import Notices
from monitor.alarms.events import Event, as_json
from monitor.core.arrays import runs
from monitor.core.samples import Samples
from monitor.pipeline import Pipeline
from monitor.stages.operation import GAP
from monitor.stages.verdicts import Finding

_HOLDER = "input"


def announce(notices: Notices, pipeline: Pipeline, time: int) -> list[Event]:
    """Turn the notices into events, and make the alarms those that stand."""
    pipeline.alarms.move_to(time, max(pipeline.count - 1, 0))
    active, standing = pipeline.alarms.active, notices.alarms
    for key, finding in notices.events:
        active.emit("notice", active.describe(key, finding))
    for key in [key for key in active.alarms if key not in standing]:
        active.release(key, _HOLDER)
    for key, finding in standing.items():
        active.hold(key, _HOLDER, finding)
        alarm = active.alarms[key]  # it may now be about fewer sources, which is no event
        alarm.tags, alarm.message = list(finding.tags), finding.message
        alarm.details = as_json(finding.details)
    notices.events, notices.changed = [], False
    return pipeline.alarms.drain()


class Blindness:
    """Watches for samples that go on coming, but have no value at all."""

    def __init__(self) -> None:
        self.count = 0
        """Such samples in a row."""

    def split(self, samples: Samples) -> Iterator[tuple[Samples, bool | None]]:
        """Cut samples after each at which the unit goes blind (True) or sees again (False)."""
        if not self.count and len(samples) and not np.count_nonzero(np.isnan(samples.values)):
            yield samples, None
            return
        empty = np.asarray(np.isnan(samples.values).all(axis=1))
        done = 0
        for start, stop in runs(empty) if len(empty) and (self.count or empty.any()) else ():
            before, self.count = self.count, self.count + stop - start if empty[start] else 0
            if (before >= GAP) != (self.count >= GAP):
                cut = start + (GAP - before if empty[start] else 1)
                yield samples[done:cut], bool(empty[start])
                done = cut
        if done < len(samples):
            yield samples[done:] if done else samples, None

    def announce(self, pipeline: Pipeline, *, blind: bool) -> list[Event]:
        pipeline.alarms.move_to(pipeline.last_time or 0, pipeline.count - 1)
        message = (
            f"No tag has had a value for {GAP} samples, so nothing is watched. Messages do come: "
            "check the gateway's link to the plant, and the quality that it sends."
        )
        if blind:
            pipeline.alarms.active.hold("blind", "blind", Finding("data", (), message))
        else:
            pipeline.alarms.active.release("blind", "blind")
        return pipeline.alarms.drain()
