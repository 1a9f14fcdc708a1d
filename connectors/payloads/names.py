"""Matching the names in messages to a unit's tags."""

import re
from collections.abc import Iterable

from connectors.payloads.parts import RefusedError
from connectors.readings.vocabulary import VALUE, plain
from monitor.plant import Plant
from monitor.plant.unit import MAX_NAME, MAX_TAGS

_MOST_REMEMBERED = 100_000


def _key(name: str) -> str:
    return re.sub(r"[/\\;=]", ".", plain(name)).strip(".")


class Names:
    """A tag matches a name that ends with it: F1 matches Channel1.Device1.F1 and plant/F1/value."""

    def __init__(self, plant: Plant) -> None:
        self.open = not plant.inputs
        """Whether the plant names no tags, so that each new name becomes one."""
        self.tags: tuple[str, ...] = ()
        self.clash = ""
        """What is wrong, if two names have just matched one tag."""
        self._ignored = set(map(_key, plant.input.ignore))
        self._exact: dict[str, int] = {}
        self._loose: dict[str, int] = {}
        self._found: dict[tuple[str, str], int | None] = {}
        self._owners: dict[int, str] = {}
        self.add(plant.inputs)

    def add(self, names: Iterable[str]) -> None:
        new = [name for name in dict.fromkeys(names) if name not in self._exact]
        if self.open:
            new = list({_key(n): n for n in new if n and _key(n) not in self._ignored}.values())
        if len(self.tags) + len(new) > MAX_TAGS or any(len(name) > MAX_NAME for name in new):
            raise RefusedError(
                "too_many_tags",
                f"A unit may have {MAX_TAGS:,} tags, with names of up to {MAX_NAME} letters.",
            )
        for column, name in enumerate(new, len(self.tags)):
            self._exact[name] = column
            self._loose.setdefault(_key(name), column)
        if new:
            self.tags += tuple(new)
            self._found.clear()

    def is_tag(self, name: str) -> bool:
        return name in self._exact or (len(name) > 2 and _key(name[:1000]) in self._loose)

    def ends_in_tag(self, name: str) -> bool:
        return self._ending(name) is not None

    def find(self, source: str, name: str) -> int | None:
        """Return the column for a name, which came from a topic or a device."""
        if (column := self._exact.get(name)) is not None:
            return column
        if len(name) + len(source) > 4 * MAX_NAME:
            return None
        try:
            return self._found[source, name]
        except KeyError:
            if len(self._found) > _MOST_REMEMBERED:
                self._found.clear()
            column = self._found[source, name] = self._match(source, name)
            return column

    def _match(self, source: str, name: str) -> int | None:
        if _key(name) in self._loose or (self.open and name):
            return self._loose.get(_key(name))
        full = f"{source}/{name}" if name else source
        column = self._ending(full)
        if column is not None and (owner := self._owners.setdefault(column, full)) != full:
            self.clash = (
                f"Both {owner!r} and {full!r} match the tag {self.tags[column]!r}, and the second "
                "is left out. Give the tag more of its name."
            )
            return None
        return column

    def _ending(self, name: str) -> int | None:
        """Find the longest ending that is a tag, with or without a last level such as "value"."""
        levels = _key(name[-4 * MAX_NAME :]).split(".")
        for ending in (levels, levels[:-1]) if levels[-1] in (*VALUE, "pv") else (levels,):
            for start in range(len(ending)):
                if (column := self._loose.get(".".join(ending[start:]))) is not None:
                    return column
        return None
