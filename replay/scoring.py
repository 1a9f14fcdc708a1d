"""Scoring a replay against labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.times import DAY, SECOND, iso
from monitor.pipeline import Outcome

_NEWS = ("raised", "updated")


@dataclass
class _Fault:
    sample: int
    start: int
    end: int
    already_raised: bool
    judged: bool = False
    caught: bool = False
    delay: int | None = None
    delay_seconds: float | None = None


class Scorer:
    """Counts samples and alarms, where a label other than 0 marks a fault.

    Samples with no verdict are counted apart, and those with no label not at all. A fault is caught
    as a whole if an alarm of any category but `data` is raised or updated in it.
    """

    def __init__(self, period: float | None) -> None:
        self._period = period
        self._counts = np.zeros((2, 3), np.int64)  # by label, then normal, abnormal, unknown
        self._faults: list[_Fault] = []
        self._in_fault = self._raised = False
        self._false_alarms = self._other_news = 0

    def add(self, outcome: Outcome, labels: Floats) -> None:
        known, times = ~np.isnan(labels), outcome.samples.times
        faulty = known & (labels != 0)
        cells = (3 * faulty + (outcome.abnormal > 0) + 2 * np.isnan(outcome.abnormal))[known]
        self._counts += np.bincount(cells, minlength=6).reshape(2, 3)
        events = [event for event in outcome.events if event.category == "process"]
        news = np.array(
            [
                event.sample - outcome.first
                for event in outcome.events
                if event.kind in _NEWS and event.category != "data"
            ],
            int,
        )
        for start, stop in runs(faulty * 1 + known):
            if faulty[start] and not self._in_fault:
                self._faults.append(
                    _Fault(outcome.first + start, int(times[start]), 0, self._raised)
                )
            if known[start]:
                self._in_fault = bool(faulty[start])
            told = int(np.count_nonzero((start <= news) & (news < stop)))
            if faulty[start]:
                fault = self._faults[-1]
                fault.end, fault.caught = int(times[stop - 1]), fault.caught or told > 0
                fault.judged |= not np.isnan(outcome.abnormal[start:stop]).all()
            elif known[start]:
                self._other_news += told
            for event in events:
                row = event.sample - outcome.first
                if start <= row < stop and event.kind in ("raised", "cleared"):
                    self._raised = event.kind == "raised"
                    if self._raised and known[start]:
                        self._count_alarm(event.sample, int(times[row]))

    def _count_alarm(self, sample: int, time: int) -> None:
        if not self._in_fault:
            self._false_alarms += 1
        elif (fault := self._faults[-1]).delay is None:
            fault.delay, fault.delay_seconds = sample - fault.sample, (time - fault.start) / SECOND

    def summary(self) -> dict[str, Any]:
        (quiet, false, unjudged), (missed, found, unseen) = self._counts.tolist()
        days = (quiet + false) * (self._period or 0) / DAY
        return {
            "true_positives": found,
            "false_positives": false,
            "false_negatives": missed,
            "true_negatives": quiet,
            "unjudged": {"normal": unjudged, "faulty": unseen},
            "events": {
                "labelled": len(self._faults),
                "caught": sum(fault.caught for fault in self._faults),
                "unjudged": sum(not (fault.caught or fault.judged) for fault in self._faults),
                "alarms_outside": self._other_news,
            },
            "detection": _share(100 * found, found + missed),
            "false_alarm": _share(100 * false, false + quiet),
            "f1": _share(2 * found, 2 * found + false + missed),
            "false_alarms_raised": self._false_alarms,
            "false_alarms_per_day": _share(self._false_alarms, days),
            "faults": [
                {
                    "sample": fault.sample,
                    "from": iso(fault.start),
                    "until": iso(fault.end),
                    "already_raised": fault.already_raised,
                    "caught": fault.caught,
                    "delay": fault.delay,
                    "delay_seconds": fault.delay_seconds,
                }
                for fault in self._faults
            ],
        }


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
