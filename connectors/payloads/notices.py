"""What people must hear about a unit's messages: once, gathered, or for as long as it lasts."""

import zlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Literal

import numpy as np

from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import SECOND, iso
from monitor.stages.verdicts import Finding

LULL = 2 * SECOND  # with nothing more to gather for so long, a notice goes out
LONGEST = 30 * SECOND  # and after so long in any case
PAUSE = 60 * SECOND  # between two notices of a kind; it doubles while the cause goes on
LONGEST_PAUSE = 6 * 3600 * SECOND
MOST_REMEMBERED = 50_000
_MOST_NAMED = 100

Kind = Literal["backfill", "queue", "new_tags", "vanished_tags", "moved_tags", "retained"]

_WORDS = {
    "backfill": "{count:,} readings from {first} to {last} came on {sources} too late, "
    "after newer ones had been judged, and are only archived. Replay that time from `history` "
    "to have it judged. If the source is always so late, raise input.max_delay.",
    "queue": "{count:,} messages with no time came at once on {sources}, as from a queue after an "
    "outage. Their true times are lost, and those that share a sample count as one. Have the "
    "source send timestamps.",
    "new_tags": "New in the messages on {sources}: {names}. The model does not watch what it has "
    "not learned. If a tag was renamed, add the new name to its aliases.",
    "vanished_tags": "No longer in the messages on {sources}: {names}. If a tag was renamed, add "
    "the new name to its aliases. If it is sent only on change, give it a max_age.",
    "moved_tags": "Now read from {sources}, as the earlier source has stopped: {names}. If that is "
    "another device, give the tag more of its name.",
    "retained": "There is only an old retained value for {names}, which counts as missing. If it "
    "is sent only on change, give it a max_age.",
}


@dataclass
class Tally:
    """What one source has added to a notice."""

    fewest: int
    """With fewer occasions than this, it is not worth telling."""
    first: int
    last: int
    occasions: int = 0
    count: int = 0
    names: list[str] = field(default_factory=list)


class Notices:
    """The caller takes `events` away, and raises and clears alarms to match `alarms`."""

    def __init__(self) -> None:
        self.events: list[tuple[str, Finding]] = []
        self.changed = False
        """Whether there is anything new in either. The caller resets it."""
        self.now = 0
        """The time on the wall clock."""
        self._standing: dict[str, dict[str, list[str]]] = {}  # key, subject: message and tags
        self._seen: set[int] = set()
        self._tallies: dict[str, dict[str, Tally]] = {}
        # When gathering began and went on, the lull to await, the last telling and its pause.
        self._times: dict[str, list[int]] = {}

    def tell(self, key: str, message: str, tags: Iterable[str] = (), **details: object) -> None:
        self.events.append((key, Finding("data", tuple(tags), message, details)))
        self.changed = True

    def has_seen(self, subject: str) -> bool:
        return _digest(subject) in self._seen

    def is_first(self, subject: str) -> bool:
        """Say whether a subject is new, and remember it."""
        if self.has_seen(subject) or len(self._seen) >= MOST_REMEMBERED:
            return False
        self._seen.add(_digest(subject))
        return True

    def gather(
        self,
        kind: Kind,
        source: str,
        names: Iterable[str],
        time: int = 0,
        *,
        count: int = 1,
        fewest: int = 1,
    ) -> None:
        """Add to a notice that goes out when no more comes."""
        if kind not in self._tallies:
            self._times[kind] = [self.now, self.now, LULL, *self._times.get(kind, [0, PAUSE])[-2:]]
        # What trickles in is waited for, as the next may show it to be something else.
        self._times[kind][1:3] = self.now, max(LULL, 3 * (self.now - self._times[kind][1]) // 2)
        tallies = self._tallies.setdefault(kind, {})
        source = source if source in tallies or len(tallies) < _MOST_NAMED else next(iter(tallies))
        tally = tallies.setdefault(source, Tally(fewest, time, time))
        tally.first, tally.last = min(tally.first, time), max(tally.last, time)
        tally.occasions += 1
        tally.count += count
        if len(tally.names) < _MOST_NAMED:
            tally.names = list(dict.fromkeys([*tally.names, *names]))[:_MOST_NAMED]

    def retract(self, kind: Kind, source: str) -> None:
        self._tallies.get(kind, {}).pop(source, None)

    def tick(self, now: int) -> None:
        self.now = now
        for kind in list(self._tallies) if self._tallies else ():
            began, latest, lull, told, pause = self._times[kind]
            if (now - latest >= lull or abs(now - began) >= LONGEST) and abs(now - told) >= pause:
                self._sum_up(kind)

    def _sum_up(self, kind: str) -> None:
        tallies = self._tallies[kind]
        found = list(tallies.values())
        if sum(one.occasions for one in found) < min((one.fewest for one in found), default=1):
            # A slow source may yet add enough to be worth telling.
            if not found or abs(self.now - self._times[kind][1]) >= PAUSE:
                del self._tallies[kind]
            return
        del self._tallies[kind]
        began, *_, told, pause = self._times[kind]
        goes_on = abs(began - told) < max(pause, 60 * PAUSE)
        self._times[kind] = [self.now, min(2 * pause, LONGEST_PAUSE) if goes_on else PAUSE]
        names = list(dict.fromkeys(name for one in found for name in one.names))[:_MOST_NAMED]
        count = sum(one.count for one in found)
        first, last = iso(min(one.first for one in found)), iso(max(one.last for one in found))
        sources = listing((source[:200] for source in tallies), 3)
        message = _WORDS[kind].format(
            count=count, first=first, last=last, sources=sources, names=listing(names, 8)
        )
        span = {"from": first, "until": last} if kind == "backfill" else {}
        self.tell(kind, message, names, count=count, sources=list(tallies), **span)

    def stand(self, key: str, subject: str, message: str, tags: Iterable[str] = ()) -> None:
        """Add a subject, such as a topic, to an alarm that stands until all its subjects `end`."""
        if subject not in (subjects := self._standing.setdefault(key, {})):
            subjects[subject] = [message, *tags]
            self.changed = True

    def end(self, key: str, subject: str | None = None) -> None:
        """Take a subject off an alarm, or all of them."""
        if (subjects := self._standing.get(key)) and (subject is None or subject in subjects):
            subjects.pop(subject or "", None)
            if subject is None or not subjects:
                del self._standing[key]
            self.changed = True

    def stands(self, key: str) -> bool:
        return key in self._standing

    @property
    def alarms(self) -> dict[str, Finding]:
        found = {}
        for key, subjects in self._standing.items():
            entries = list(subjects.values())[::-1]
            more = f" There are {len(entries) - 1:,} more like it." if len(entries) > 1 else ""
            tags = tuple(dict.fromkeys(tag for entry in entries for tag in entry[1:]))
            details = {"subjects": list(subjects)[::-1][:_MOST_NAMED]}
            found[key] = Finding("data", tags, entries[0][0] + more, details)
        return found

    def save(self) -> Tree:
        return {
            "standing": self._standing,
            "seen": np.fromiter(self._seen, np.uint32),
            "tallies": {
                kind: {source: asdict(tally) for source, tally in tallies.items()}
                for kind, tallies in self._tallies.items()
            },
            "times": self._times,
        }

    def restore(self, state: Tree) -> None:
        self._standing, self._times = state["standing"], state["times"]
        self.changed = True
        self._seen = set(state["seen"].tolist())
        self._tallies = {
            kind: {source: Tally(**tally) for source, tally in tallies.items()}
            for kind, tallies in state["tallies"].items()
        }


def _digest(subject: str) -> int:
    return zlib.crc32(subject.encode(errors="replace"))
