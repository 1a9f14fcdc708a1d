"""The life cycle of alarms after ISA-18.2: who knows of each, and what is held back."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from monitor.alarms.events import Event, as_json
from monitor.core.stored import Tree
from monitor.core.times import SECOND, iso
from monitor.plant import Plant
from monitor.plant.settings import Priority
from monitor.stages.verdicts import Assessment, Category, Finding

if TYPE_CHECKING:
    from monitor.alarms.recognition import Recognition

FLOOD = "flood"
BLIND = ("silence", "blind")
"""The alarms of a unit that can see nothing."""
REMARKED = ("resembles", "known_fault")
"""The details that say what known fault an alarm resembles."""


@dataclass(slots=True)
class Alarm:
    """An alarm that is active, or has cleared with nobody acknowledging it."""

    key: str
    category: Category
    priority: Priority
    tags: list[str]
    message: str
    stages: list[str]
    details: dict[str, Any]
    since: int
    active: bool = True
    acknowledged: bool = False
    announced: bool = False
    """Whether a `raised` event has gone out for it."""
    holders: list[str] = field(default_factory=list)
    """The sources that still find it abnormal."""
    remark: str = ""
    """The end of its message, which says what known fault it resembles."""

    def set_remark(self, remark: str, details: Mapping[str, Any]) -> None:
        self.message = f"{self.message.removesuffix(self.remark).rstrip()} {remark}"
        others = {key: value for key, value in self.details.items() if key not in REMARKED}
        self.remark, self.details = remark, others | dict(details)

    def concerns(self, tag: str) -> bool:
        """Whether it is about this one instrument."""
        own = tag in self.tags and self.key.partition(":")[2] == tag
        return own and self.category in ("instrument", "data")


class ActiveAlarms:
    """A unit's alarms. Whatever happens to them is appended to `events`."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.alarms: dict[str, Alarm] = {}
        self.shelved: dict[str, int] = {}  # key: until when
        self.out_of_service: list[str] = []  # keys and tags
        self.events: list[Event] = []
        self.model: str | None = None
        """The id by which events name the model."""
        self.now = 0
        self.sample = 0
        self.recognition: Recognition | None = None
        self._recent: list[int] = []  # when the latest alarms came, to tell a flood
        self._issued: dict[str, int] = {}  # events at `_issued_at`, to keep their ids apart
        self._issued_at = 0

    def describe(self, key: str, finding: Finding) -> Alarm:
        priority = getattr(self.plant.alarms.priorities, finding.category)
        if isinstance(finding, Assessment):
            priority = finding.priority
        elif finding.category == "instrument" and finding.tags:
            tag = self.plant.tags.get(finding.tags[0])
            priority = (tag and tag.priority) or priority
        elif key in BLIND:
            priority = self.plant.alarms.priorities.process  # that of what would be missed
        elif key == FLOOD and priority == "low":
            priority = "medium"  # no less than that of the alarms that it stands for
        tags, stages, details = list(finding.tags), list(finding.stages), as_json(finding.details)
        return Alarm(
            key, finding.category, priority, tags, finding.message, stages, details, self.now
        )

    def hold(self, key: str, source: str, finding: Finding) -> None:
        """Raise an alarm, add a source to one that stands, or take its source's second look."""
        alarm = self.alarms.get(key)
        if alarm is None or not alarm.active:
            alarm = self.alarms[key] = self.describe(key, finding)
            if self.recognition:
                self.recognition.describe(alarm)
            counts = key != FLOOD and alarm.category != "drift"  # one upset can leave many
            if counts and not self.suppression(alarm, flood=False):
                self._count_towards_flood()
            if reason := self.suppression(alarm):
                self.emit("suppressed", alarm, details={**alarm.details, "reason": reason})
            self.announce(alarm)
        elif isinstance(finding, Assessment):
            alarm.priority = finding.priority
            self._update(alarm, finding, tell=finding.changed, again=finding.worse)
            self.announce(alarm)  # a flood may have held it back at a lower priority
        elif _is_news(alarm, source, finding):
            self._update(alarm, finding)
        if source not in alarm.holders:
            alarm.holders.append(source)
        alarm.stages = list(dict.fromkeys([*alarm.stages, *finding.stages]))

    def _update(
        self, alarm: Alarm, finding: Finding, *, tell: bool = True, again: bool = True
    ) -> None:
        """A standing alarm must not hide a new upset."""
        alarm.tags, alarm.message = list(finding.tags), finding.message
        alarm.details, alarm.remark = as_json(finding.details), ""
        alarm.stages = list(dict.fromkeys([*alarm.stages, *finding.stages]))
        alarm.acknowledged &= not again
        if self.recognition:
            self.recognition.describe(alarm, anew=again)
        if tell:
            self.tell_of_update(alarm)

    def tell_of_update(self, alarm: Alarm) -> None:
        if alarm.announced and not self.suppression(alarm):
            self.emit("updated", alarm)

    def release(self, key: str, source: str, why: str = "") -> None:
        """Take a source off an alarm, and clear it if that was the last."""
        alarm = self.alarms.get(key)
        if alarm is None or source not in alarm.holders:
            return
        alarm.holders.remove(source)
        if alarm.holders:
            return
        if self.recognition:
            self.recognition.conclude(alarm)
        alarm.active = False
        lasted = max(0.0, (self.now - alarm.since) / SECOND)
        lead = f"{why or 'Back to normal'} after {self.plant.span(lasted)}"
        kind = "cleared" if alarm.announced else "lapsed"
        remarked = {key: alarm.details[key] for key in REMARKED if key in alarm.details}
        self.emit(kind, alarm, f"{lead}. It was: {alarm.message}", {"seconds": lasted} | remarked)
        if alarm.acknowledged or not alarm.announced or self.suppression(alarm):
            del self.alarms[key]

    def bring_back(self, key: str, kind: str, message: str, details: Mapping[str, Any]) -> None:
        """Tell of the end of a suppression. An alarm that still stands wants acknowledging anew."""
        alarm = self.find(key)
        if key in self.alarms and alarm.active and not self.suppression(alarm):
            alarm.acknowledged = False
            message += " The alarm still stands."
        self.emit(kind, alarm, message, details)

    def announce(self, alarm: Alarm) -> None:
        if alarm.active and not alarm.announced and not self.suppression(alarm):
            alarm.announced = True
            self.emit("raised", alarm)

    def suppression(self, alarm: Alarm, *, flood: bool = True) -> str:
        """Say why an alarm is held back from operators, if it is."""
        if any(name == alarm.key or alarm.concerns(name) for name in self.out_of_service):
            return "out_of_service"
        if alarm.key in self.shelved:
            return "shelved"
        minor = alarm.priority != "high" and alarm.key != FLOOD and not alarm.announced
        return "flood" if flood and minor and self._flooded() else ""

    def state(self, alarm: Alarm) -> str:
        if not alarm.active:
            return self.suppression(alarm) or "returned"
        return self.suppression(alarm) or ("acknowledged" if alarm.acknowledged else "new")

    def deadline(self) -> int | None:
        """Return when the next shelving or flood ends."""
        ends = list(self.shelved.values())
        if self._flooded():
            ends.append(self._flood_end())
        return min(ends, default=None)

    def expire(self) -> None:
        for key, until in list(self.shelved.items()):
            if until <= self.now:
                del self.shelved[key]
                self.bring_back(key, "unshelved", f"{self.name(key)} is shelved no longer.", {})
        if self._flooded() and self._flood_end() <= self.now:
            self.release(FLOOD, FLOOD, "The flood is over")
        for alarm in self.alarms.values():
            self.announce(alarm)

    def name(self, key: str) -> str:
        """Name an alarm, or a tag, at the start of a sentence for an operator."""
        if key in self.plant.tags:
            return self.plant.label(key)
        kind, _, subject = key.partition(":")
        about = f" for {self.plant.label(subject)}" if subject else ""
        return f"The {kind.replace('_', ' ')} alarm{about}"

    def find(self, key: str) -> Alarm:
        """Return an alarm, or a stand-in to make an event about a key or tag that has none."""
        if key in self.alarms:
            return self.alarms[key]
        if key in self.plant.tags:
            return self.describe(key, Finding("instrument", (key,), ""))
        categories: dict[str, Category] = {c: c for c in ("process", "drift", "instrument", "leak")}
        return self.describe(key, Finding(categories.get(key.partition(":")[0], "data"), (), ""))

    def emit(
        self, kind: str, alarm: Alarm, message: str = "", details: Mapping[str, Any] | None = None
    ) -> None:
        if self._issued_at != self.now:
            self._issued, self._issued_at = {}, self.now
        name = json.dumps([self.plant.name, alarm.key, kind, self.now])
        repeat = self._issued[name] = self._issued.get(name, -1) + 1
        event = Event(
            id=hashlib.sha256(f"{name}{repeat}".encode()).hexdigest()[:20],
            time=iso(self.now),
            unit=self.plant.name,
            kind=kind,
            category=alarm.category,
            alarm=alarm.key,
            priority=alarm.priority,
            tags=tuple(alarm.tags),
            message=message or alarm.message,
            stages=tuple(alarm.stages),
            sample=self.sample,
            details=alarm.details if details is None else as_json(details),
            model=self.model,
        )
        self.events.append(event)

    def _flooded(self) -> bool:
        return FLOOD in self.alarms and self.alarms[FLOOD].active

    def _flood_end(self) -> int:
        """A flood ends when the window holds fewer than half the alarms that began it."""
        half = min(self.plant.alarms.flood_count // 2, len(self._recent))
        return self._recent[-half] + round(self.plant.alarms.flood_window * SECOND)

    def _count_towards_flood(self) -> None:
        most, window = self.plant.alarms.flood_count, self.plant.alarms.flood_window
        self._recent = [*self._recent[-most:], self.now]
        if len(self._recent) > most and 0 <= self.now - self._recent[0] < window * SECOND:
            message = (
                f"More than {most} alarms came in {self.plant.span(window)}. "
                "Those below high priority are held back until the flood is over."
            )
            self.hold(FLOOD, FLOOD, Finding("data", (), message))

    def save(self) -> Tree:
        return {
            "alarms": [asdict(alarm) for alarm in self.alarms.values()],
            "shelved": self.shelved,
            "out_of_service": self.out_of_service,
            "recent": self._recent,
            "issued": self._issued,
            "issued_at": self._issued_at,
            "upset": self.recognition and self.recognition.upset,
        }

    def restore(self, state: Tree) -> None:
        self.alarms = {entry["key"]: Alarm(**entry) for entry in state["alarms"]}
        self.shelved, self.out_of_service = state["shelved"], state["out_of_service"]
        self._recent, self._issued = state["recent"], state["issued"]
        self._issued_at = state["issued_at"]
        if self.recognition:
            self.recognition.restore(state.get("upset"))


def _is_news(alarm: Alarm, source: str, finding: Finding) -> bool:
    """Whether a second look at an alarm that stands, or another source's, should replace it."""
    if finding.category == "drift":
        return source in alarm.holders
    if source in alarm.holders and finding.details.get("condition") != alarm.details.get(
        "condition"
    ):
        return True  # a meter that had shifted has left its accuracy
    looking = source in alarm.holders or finding.category == "process"
    return looking and bool(finding.tags) and finding.tags[0] not in alarm.tags[:3]
