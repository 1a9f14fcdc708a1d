"""Matching the names in messages to a unit's tags."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from connectors.payloads.parts import RefusedError
from connectors.readings.vocabulary import VALUE, plain
from monitor.core.errors import SettingError
from monitor.plant import Plant
from monitor.plant.unit import MAX_NAME, MAX_TAGS

_MOST_REMEMBERED = 100_000


class Match(NamedTuple):
    """A tag that a name stands for."""

    column: int
    alias: str = ""
    """The alias that matched, if it was not the tag's own name."""


def loose(name: str) -> str:
    """Reduce a name to what counts in matching it."""
    return re.sub(r"[/\\;=]", ".", plain(name)).strip(".")


class Names:
    """A tag matches a name that ends with it: F1 matches Channel1.Device1.F1 and plant/F1/value."""

    def __init__(self, plant: Plant) -> None:
        self.open = not plant.inputs
        """Whether the plant names no tags, so that each new name becomes one."""
        self.tags: tuple[str, ...] = ()
        self._ignored = set(map(loose, plant.input.ignore))
        self._exact: dict[str, Match] = {}
        self._loose: dict[str, Match] = {}
        self._leads: set[str] = set()  # the levels before the last, in any tag
        self._found: dict[tuple[str, str, tuple[str, ...]], Match | None] = {}
        self._ends: dict[str, bool] = {}
        self.shapes: dict[tuple[object, ...], Any] = {}
        """What the keys of objects have been found to mean, while the tags stay the same."""
        self.add(plant.inputs)
        for column, tag in enumerate(plant.inputs):
            for alias in plant.tags[tag].aliases:
                self._enter(alias, Match(column, alias))
                if (other := self._exact[alias].column) != column:
                    problem = f"{alias!r} already stands for the tag {self.tags[other]!r}."
                    raise SettingError(["tags", tag, "aliases"], problem)

    def _enter(self, name: str, match: Match) -> None:
        self._exact.setdefault(name, match)
        self._loose.setdefault(key := loose(name), match)
        self._leads.update(key.split(".")[:-1])

    def add(self, names: Iterable[str]) -> None:
        new = [name for name in dict.fromkeys(names) if name not in self._exact]
        if self.open:
            new = list({loose(n): n for n in new if n and loose(n) not in self._ignored}.values())
        if len(self.tags) + len(new) > MAX_TAGS or any(len(name) > MAX_NAME for name in new):
            raise RefusedError(
                "too_many_tags",
                f"A unit may have {MAX_TAGS:,} tags, with names of up to {MAX_NAME} letters.",
            )
        for column, name in enumerate(new, len(self.tags)):
            self._enter(name, Match(column))
        if new:
            self.tags += tuple(new)
            self._found.clear()
            self._ends.clear()
            self.shapes.clear()

    def is_tag(self, name: str) -> bool:
        return name in self._exact or (len(name) > 2 and loose(name[:1000]) in self._loose)

    def is_ignored(self, name: str) -> bool:
        return bool(self._ignored) and loose(name[:1000]) in self._ignored

    def ends_in_tag(self, name: str) -> bool:
        if (ends := self._ends.get(name)) is None:
            if len(self._ends) > _MOST_REMEMBERED or len(name) > MAX_NAME:
                self._ends.clear()
            ends = self._ends[name] = any(".".join(one) in self._loose for one in _endings(name))
        return ends

    def find(self, source: str, name: str, labels: tuple[str, ...] = ()) -> Match | None:
        """Return the tag for a name, which came from a topic or a device, with these labels."""
        if not self._leads and (match := self._exact.get(name)):
            return match
        if len(name) + len(source) > 4 * MAX_NAME:
            return None
        if labels:
            labels = tuple(one for one in labels if loose(one).rpartition(".")[2] in self._leads)
        try:
            return self._found[source, name, labels]
        except KeyError:
            if len(self._found) > _MOST_REMEMBERED:
                self._found.clear()
            match = self._found[source, name, labels] = self._match(source, name, labels)
            return match

    def _match(self, source: str, name: str, labels: tuple[str, ...]) -> Match | None:
        """Find the longest ending that is a tag. A label or a topic's level may stand before."""
        own = [loose(name).split(".")] if self.open and name else _endings(name or source)
        leads = [lead for lead in (*map(loose, labels), *loose(source).split(".")) if lead]
        choices = [] if self.open and name else _endings(f"{source}/{name}" if name else source)
        choices += [[*lead.split("."), *ending] for lead in leads for ending in own]
        found = [levels for levels in (*own, *choices) if ".".join(levels) in self._loose]
        if not found:
            return None
        longest: list[str] = max(found, key=len)
        key = ".".join(longest)
        return self._exact[name] if name in self._exact and key == loose(name) else self._loose[key]


def _endings(name: str) -> list[list[str]]:
    """Return a name's endings, with and without a last level such as "value"."""
    levels = loose(name[-4 * MAX_NAME :]).split(".")[-64:]
    wholes = (levels, levels[:-1]) if levels[-1] in (*VALUE, "pv") else (levels,)
    return [whole[start:] for whole in wholes for start in range(len(whole))]
