"""When to compare an upset with the known faults, and what its alarms then say."""

from collections.abc import Callable
from datetime import datetime
from typing import cast

import numpy as np

from monitor.alarms.active import ActiveAlarms, Alarm
from monitor.alarms.resemblance import BEFORE, LENGTHS, KnownFaults
from monitor.core.samples import Samples
from monitor.core.stored import Tree
from monitor.core.times import to_nanoseconds
from monitor.plant import Plant
from monitor.stages.process import PROCESS

_DOUBT = 0.02  # how far a likeness may fall short, or behind another, before its name is dropped
_PATIENCE = 20  # samples before an upset is said to be like no known fault
_SOON, _SELDOM = 10, 50  # samples between looks, while an upset is young and later
_PAUSE = 30  # samples within which an alarm that comes back is the same upset
_YOUNG = LENGTHS[-1]

Latest = Callable[[int], Samples]
"""From a sample's number to the latest samples up to and including it."""


class Recognition:
    """Follows the latest upset: a process alarm and the drift alarms that take over from it.

    A drift alarm that comes alone is an upset too, but speaks only of a fault that it resembles.
    """

    def __init__(self, plant: Plant, learned: Tree, active: ActiveAlarms) -> None:
        self.known = KnownFaults(plant, learned)
        self.active = active
        self.upset: Tree = {}
        self._mode = ""
        self._latest: Latest | None = None

    def take(self, mode: str, latest: Latest | None) -> None:
        """Get ready for a block, or with no `latest` let go of it."""
        self._mode, self._latest = mode, latest

    def restore(self, upset: Tree | None) -> None:
        """Go on with an upset, unless the tags have changed or its fault is known no longer."""
        names = {None, *(example["name"] for example in self.known.examples)}
        tags = len(self.known.plant.inputs)
        if upset and upset["before"].shape[1] == tags and upset["name"] in names:
            self.upset = upset

    def due(self, first: int) -> int | None:
        """Return the number of the sample, `first` or later, at which to `look`."""
        if self._latest is None:
            return None
        if self.upset and self._standing():
            return max(int(self.upset["next"]), first)
        alarm = self.active.alarms.get(PROCESS)
        return first if alarm and alarm.active else None  # it is older than the known faults

    def look(self) -> None:
        """Compare again, and tell of any change."""
        if self._standing():
            self._compare()
        else:
            self._begin(self.active.alarms[PROCESS])
        for alarm in self._standing():
            if self._word(alarm):
                self.active.tell_of_update(alarm)

    def describe(self, alarm: Alarm, *, anew: bool = True) -> None:
        """Add what is known to an alarm that has new figures, and is perhaps a new upset too."""
        if alarm.category not in ("process", "drift") or self._latest is None:
            return
        upset, now = self.upset, self.active.sample
        standing = [other for other in self._standing() if other is not alarm]
        if not anew and alarm.key in upset.get("alarms", ()):
            pass
        elif alarm.key == PROCESS:
            if not upset or not (
                now - upset["onset"] <= _YOUNG
                if upset["ended"] is None
                else now - upset["ended"] <= _PAUSE
            ):
                self._begin(alarm)
            elif upset["ended"] is not None:
                upset["ended"], upset["next"] = None, min(upset["next"], now + _SOON)
        elif not upset or not (
            alarm.key in upset["alarms"]
            or any(other.key == PROCESS for other in standing)
            or now - max(upset["begun"], upset["ended"] or 0) <= _PAUSE
        ):
            self._begin(alarm)
        if alarm.key not in self.upset["alarms"]:
            self.upset["alarms"].append(alarm.key)
        self._word(alarm)

    def conclude(self, alarm: Alarm) -> None:
        """Have a last word on an alarm that is about to clear."""
        if not (upset := self.upset) or alarm.key not in upset["alarms"]:
            return
        if alarm.key == PROCESS:
            upset["ended"], upset["told"] = self.active.sample, True
            self._word(alarm)
        upset["alarms"].remove(alarm.key)

    def _standing(self) -> list[Alarm]:
        alarms = (self.active.alarms.get(key) for key in self.upset.get("alarms", ()))
        return [alarm for alarm in alarms if alarm and alarm.active]

    def _recent(self) -> Samples:
        return cast("Latest", self._latest)(self.active.sample)

    def _begin(self, alarm: Alarm) -> None:
        """Start an upset at the onset that the alarm's diagnosis gives."""
        recent, now = self._recent(), self.active.sample
        onset = alarm.details.get("onset")
        since = to_nanoseconds(datetime.fromisoformat(onset)) if onset else alarm.since
        rows = int(np.clip((recent.times >= since).sum(), 1, len(recent)))
        self.upset = {
            "alarms": [alarm.key],
            "onset": now + 1 - rows,
            "begun": now,
            "ended": None if alarm.key == PROCESS else now - _PAUSE - 1,
            "before": recent.values[:-rows][-BEFORE:].copy(),
            "name": None,
            "likeness": 0.0,
            "told": False,
            "dropped": [],
        }
        self._compare()

    def _compare(self) -> None:
        """Decide anew what the upset resembles."""
        upset, now = self.upset, self.active.sample
        age, recent = now + 1 - upset["onset"], self._recent()
        lasted = now - upset["begun"]
        pause = _SOON if lasted < _YOUNG else _SELDOM * (1 + lasted // (10 * _SELDOM))
        upset["next"] = now + pause - age % pause
        if not (length := max((n for n in LENGTHS if n <= min(age, len(recent))), default=0)):
            return
        matches = self.known.matches(self._mode, recent.values[-length:], upset["before"])
        held = next((match for match in matches if match.name == upset["name"]), None)
        best, lead = matches[0], _DOUBT if lasted >= _YOUNG else 0.0
        doubt = _DOUBT * upset["dropped"].count(best.name)  # so that a name does not come and go
        if best.margin >= doubt and not (held and best.likeness < held.likeness + lead):
            upset["name"], upset["likeness"] = best.name, best.likeness
        elif held and lasted < _YOUNG and min(held.margin, held.likeness - best.likeness) < -_DOUBT:
            upset["name"] = None
            upset["dropped"].append(held.name)
        upset["told"] |= upset["name"] is not None or age >= _PATIENCE

    def _word(self, alarm: Alarm) -> bool:
        """Bring an alarm's remark up to date, and say whether that changed it."""
        upset = self.upset
        said = "resembles" in alarm.details
        if not (upset["name"] or said or (upset["told"] and alarm.key == PROCESS)):
            return False
        if said and alarm.details["resembles"] == upset["name"]:
            return False
        alarm.set_remark(*self.known.words(upset["name"], upset["likeness"], self.active.now))
        return True
