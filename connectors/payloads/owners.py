"""Keeping each tag to one device, when several send a name that matches it."""

from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, NamedTuple

from connectors.payloads.notices import Notices
from monitor.core.stored import Tree
from monitor.core.times import SECOND

FEW = 3
GONE = 30  # of its intervals, after which an owner that was never heard beside a rival has moved
MOST_RIVALS = 20
_FORGOTTEN = 600 * SECOND


class Sender(NamedTuple):
    """Where a reading came from, as exactly as its message tells."""

    source: str
    """The topic, and any device that the message names."""
    name: str
    labels: str = ""
    """Other text that may tell devices apart, but may as well change, as a batch's name does."""
    alias: str = ""
    """The tag's alias by which it matched, if any."""

    def __str__(self) -> str:
        labels = f" ({self.labels})" if self.labels else ""
        return f"{self.source}{labels}/{self.name}".removesuffix("/")[:300]


@dataclass(slots=True)
class Claim:
    """What one sender has sent for a tag."""

    sender: Sender
    first: int
    last: int
    count: int = 0
    overlaps: int = 0
    """How often the owner was heard after it, which shows that they are two."""
    waiting: bool = True
    """Whether it was heard after the owner."""

    def is_quiet(self, now: int, intervals: int, period: int) -> bool:
        usual = (self.last - self.first) / max(self.count - 1, 1)
        return now - self.last > intervals * max(usual, period)


_values = attrgetter(
    *(field.name for field in fields(Claim))
)  # `astuple` copies deeply, and slowly


class Owners:
    """The first sender of a tag owns it. Another follows only where it can be the same one."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._owners: dict[str, Claim] = {}
        self._former: dict[str, Claim] = {}
        self._rivals: dict[str, dict[Sender, Claim]] = {}

    def of(self, tag: str) -> Sender | None:
        return self._owners[tag].sender if tag in self._owners else None

    def names(self, source: str, labels: str) -> list[str]:
        """Return the names under which a source sends tags with these labels."""
        senders = (owner.sender for owner in self._owners.values())
        return [one.name for one in senders if (one.source, one.labels) == (source, labels)]

    def admit(self, tag: str, sender: Sender, period: int, *, live: bool, whole: bool) -> bool:
        """Say whether a reading is its tag's. `whole` tells that its message has every tag."""
        now = self._notices.now
        if (owner := self._owners.get(tag)) is None:
            owner = self._owners[tag] = Claim(sender, now, now)
        if owner.sender == sender:
            owner.last, owner.count = now, owner.count + live
            if tag in self._rivals:
                self._outlast(tag, period)
            return True
        rivals = self._rivals.setdefault(tag, {})
        former = self._former.pop(tag, None)
        if former and former.sender == sender and not former.is_quiet(now, FEW, period):
            owner.overlaps += 1  # the one that it took over from had never stopped
            rivals[owner.sender], self._owners[tag] = owner, former
            former.last = now
            return True
        rival = rivals.pop(sender, None) or Claim(sender, now, now)
        rival.last, rival.count, rival.waiting = now, rival.count + live, True
        if live and self._may_follow(owner, rival, period, whole=whole):
            self._hand_over(tag, owner, rival)
            return True
        if len(rivals) < MOST_RIVALS:
            rivals[sender] = rival
        return False

    def repeat(self, count: int, last: int) -> None:
        """Take note of messages in which every tag came from its owner."""
        for owner in self._owners.values():
            owner.last, owner.count = last, owner.count + count

    def _outlast(self, tag: str, period: int) -> None:
        now, rivals = self._notices.now, self._rivals[tag].values()
        for rival in rivals:
            rival.overlaps += rival.waiting and bool(rival.count)
            rival.waiting = False
        if all(now - one.last > _FORGOTTEN and one.is_quiet(now, GONE, period) for one in rivals):
            self._notices.end("ambiguous", tag)

    def _may_follow(self, owner: Claim, rival: Claim, period: int, *, whole: bool) -> bool:
        now, ours, theirs = self._notices.now, owner.sender, rival.sender
        if not owner.count:  # it has left nothing but a retained message
            return True
        if ours.alias != theirs.alias:
            return not rival.overlaps or owner.is_quiet(now, FEW, period)
        if ours[:2] == theirs[:2]:
            return not rival.overlaps or (rival.overlaps < FEW and owner.is_quiet(now, FEW, period))
        if rival.overlaps:
            return False
        return (whole and owner.count < FEW) or (
            rival.count >= FEW and owner.is_quiet(now, GONE, period)
        )

    def _hand_over(self, tag: str, owner: Claim, rival: Claim) -> None:
        self._owners[tag], self._former[tag] = rival, owner
        if not self._rivals[tag]:
            del self._rivals[tag]
            self._notices.end("ambiguous", tag)
        old, new = owner.sender, rival.sender
        if owner.count and old.alias == new.alias and old[:2] != new[:2]:
            self._notices.gather("moved_tags", new.source, [tag])

    def save(self) -> Tree:
        return {
            "owners": {tag: _values(claim) for tag, claim in self._owners.items()},
            "former": {tag: _values(claim) for tag, claim in self._former.items()},
            "rivals": {
                tag: list(map(_values, all_.values())) for tag, all_ in self._rivals.items()
            },
        }

    def restore(self, state: Tree, tags: tuple[str, ...], *, rivals: bool) -> None:
        owners = state["owners"]
        self._owners = {tag: _claim(*owners[tag]) for tag in tags if tag in owners}
        if rivals:
            self._former = {tag: _claim(*one) for tag, one in state["former"].items()}
            for tag, saved in state["rivals"].items():
                self._rivals[tag] = {(claim := _claim(*one)).sender: claim for one in saved}


def _claim(sender: list[str], *rest: Any) -> Claim:
    return Claim(Sender(*sender), *rest)
