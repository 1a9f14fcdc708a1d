"""Telling the series of long tables apart, and naming them."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from connectors.files import terms
from connectors.files.disk_sort import Records
from connectors.readings.vocabulary import plain
from monitor.core.arrays import Ints


class Source(NamedTuple):
    """The rows of one file that agree in the tag's name and in every key column."""

    name: str
    keys: tuple[tuple[str, str], ...]
    """Each key column's heading, and its cell."""
    file: int


def name_sources(
    sources: Sequence[Source],
    counts: Ints,
    windows: Callable[[], Iterator[Records]],
    known: Container[str],
) -> list[str]:
    """Name each source, with the cells of those key columns that make it a series of its own."""
    cells = [dict(source.keys) for source in sources]
    headings = list(dict.fromkeys(heading for keys in cells for heading in keys))
    tags = groups = _numbered(plain(source.name) for source in sources)
    prefixes: list[list[tuple[str, str]]] = [[] for _ in sources]
    for heading in sorted(headings, key=lambda h: (not terms.is_key(h), terms.is_circumstance(h))):
        values = [keys.get(heading, "") for keys in cells]
        finer = _numbered(zip(groups.tolist(), map(plain, values), strict=True))
        if finer.max() == groups.max():
            continue
        filled = np.array([bool(value) for value in values])
        titled = terms.is_key(heading) and len(set(finer[filled])) > len(set(groups[filled]))
        if titled or _side_by_side(groups, finer, counts, windows(), heading, all(values)):
            parts = np.bincount(groups[np.unique(finer, return_index=True)[1]])
            split = np.isin(tags, tags[parts[groups] > 1]) & filled
            for number in np.flatnonzero(split):
                prefixes[number].append((heading, values[number]))
            groups = finer
    names = []
    for source, prefix in zip(sources, prefixes, strict=True):
        # A model knows "north.flow", though this file may hold only the north.
        choices = [prefix] if prefix else [[], *([key] for key in source.keys)]
        spellings = [
            ".".join([*(h + c if titled and c.isdecimal() else c for h, c in keys), source.name])
            for keys in choices
            for titled in (True, False)
        ]
        names.append(next((name for name in spellings if plain(name) in known), spellings[0]))
    return names


def _numbered(items: Iterable[Hashable]) -> Ints:
    numbers: defaultdict[Hashable, int] = defaultdict(lambda: len(numbers))
    return np.array([numbers[item] for item in items], np.int64)


def _side_by_side(
    groups: Ints, finer: Ints, counts: Ints, windows: Iterator[Records], heading: str, filled: bool
) -> bool:
    """Whether the parts of a group share times or take turns. A batch only follows another."""
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, np.bincount(finer, counts)[finer])
    fewer = counts.sum() - largest.sum()
    shared = turns = 0
    for window in windows:
        records = window.take(groups[window["source"]].argsort(kind="stable"))
        sources, values = records["source"], records["value"]
        turn = (np.diff(groups[sources]) == 0) & (np.diff(finer[sources]) != 0)
        clash = (np.diff(records["time"]) == 0) & (np.abs(np.diff(values)) > 0)
        turns, shared = turns + int(turn.sum()), shared + int((turn & clash).sum())
    if terms.is_circumstance(heading):
        return bool(shared >= max(fewer / 2, 2))
    return bool(shared >= min(fewer / 2, 3) or (filled and turns >= max(fewer, 3)))
