"""A running unit's past: its alarms' episodes, and its archive."""

import json
from datetime import datetime
from typing import Any, NamedTuple

from connectors.storage.history import EARLIEST, LATEST, History
from monitor.core.times import iso, to_nanoseconds
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.units.unit import Unit

MOST_EPISODES = 1000

Json = dict[str, Any]


class Episode(NamedTuple):
    """One time that an alarm stood."""

    alarm: str
    category: str
    priority: str
    tags: list[str]
    message: str
    onset: int
    """When the change behind it began."""
    since: int
    until: int
    active: bool

    def to_json(self) -> Json:
        times = {key: iso(getattr(self, key)) for key in ("onset", "since", "until")}
        return self._asdict() | times


def episodes(
    unit: Unit, since: int = EARLIEST, until: int = LATEST, most: int = 10 * MOST_EPISODES
) -> list[Episode]:
    """Return those that reach into a period: the ones that stand, then the last to have ended."""
    found = [
        one for one in standing(unit.worker.snapshot) if one.since < until and one.until >= since
    ]
    for start, end, body in unit.store.episodes(since, until, most):
        found.append(_episode(json.loads(body), start, end, active=False))
    return found


def standing(snapshot: Snapshot) -> list[Episode]:
    starts = [(alarm, _time(alarm["since"])) for alarm in snapshot.alarms if alarm["active"]]
    last = snapshot.last_time or 0
    return [_episode(alarm, start, max(last, start), active=True) for alarm, start in starts]


def _episode(about: Json, start: int, end: int, *, active: bool) -> Episode:
    details = about["details"]
    onset = min(_time(details["onset"]), start) if details.get("onset") else start
    message = about["message"].partition(" It was: ")[2] or about["message"]
    named = about["alarm"], about["category"], about["priority"], about["tags"]
    return Episode(*named, message, onset, start, end, active)


def _time(text: str) -> int:
    return to_nanoseconds(datetime.fromisoformat(text))


def archive(unit: Unit) -> History:
    store = unit.store
    return History(unit.folder, store.facts["session"], store.chunks(), unit.worker.snapshot.plant)
