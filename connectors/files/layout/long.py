"""Recognising a long table, in which cells say whose reading a row is."""

import re
from itertools import pairwise

import numpy as np

from connectors.files import terms
from connectors.files.cells import distinct, first_numbers, to_numbers
from connectors.files.layout import quality
from connectors.files.layout.columns import Columns, Layout, Series
from connectors.files.terms import named, term
from connectors.files.times.column import TimeColumn
from connectors.files.times.ranking import best_time, first_times
from monitor.core.arrays import Ints
from monitor.core.errors import InputError
from monitor.core.samples import fold

_TYPES = "(?:float|double|real|int|integer|long|bool|boolean|numeric|num|analog|digital|discrete)"
_TYPED = re.compile(f"{_TYPES}(?:value|val|v)|(?:value|val){_TYPES}")


def find_long(table: Columns, free: list[int]) -> Layout | None:
    """Return the layout of one long table, or of several that stand side by side."""
    names = table.sheet.names
    tags = [c for c in named(names, terms.TAG) if c in free and table.kinds[c].words]
    starts = [c for c in tags if names[c] == names[tags[0]]]
    if len(starts) < 2 or len(table.times) != len(starts):
        return _Long(table, free, table.times).layout()
    whole = Layout()
    edges = [min(start, *time.columns) for start, time in zip(starts, table.times, strict=True)]
    for time, (start, stop) in zip(table.times, pairwise([*edges, len(names)]), strict=True):
        part = _Long(table, [c for c in free if start <= c < stop], [time]).layout(sure=True)
        if part is None:
            return None
        whole.series += part.series
    return whole


class _Long:
    """The columns of a table that may be long, by what they hold."""

    def __init__(self, table: Columns, free: list[int], times: list[TimeColumn]) -> None:
        self._table, self._times, self._cells = table, times, table.head.columns
        among, kinds = set(free), table.kinds
        self._names = names = [n if c in among else "" for c, n in enumerate(table.sheet.names)]
        self._free, self._units = free, named(names, terms.UNIT)
        self._values = named(names, terms.VALUE)
        self._values += [c for c in free if _TYPED.fullmatch(term(names[c]))]
        self._tags = [c for c in named(names, terms.TAG) if c not in self._values]
        words = [word if not stem else "" for stem, word in map(quality.split_name, names)]
        self._qualities = [c for c in named(words, terms.QUALITY) if self._is_quality(c, words[c])]
        other = {*self._values, *self._tags, *self._units, *self._qualities}
        if len(free) < 12:  # under a heading that is not known, or none
            self._qualities += [c for c in free if c not in other and self._are_flags(c)]
        other = {*self._qualities, *self._tags}
        numeric = [c for c in free if kinds[c].is_numeric and c not in other]
        self._numeric = [c for c in numeric if not (table.counts_rows(c) or table.identifies(c))]
        other = {*numeric, *self._qualities, *self._values}
        self._texts = [c for c in free if kinds[c].words and c not in other]
        self._tags.sort(key=lambda column: column not in self._texts)

    def _is_quality(self, column: int, word: str) -> bool:
        cells = self._cells[column]
        if quality.shows_quality(cells, titled=True):
            return True
        if word not in terms.STATUS:  # beside other readings, it may be a yield or a count of parts
            numbers = self._table.kinds[column].is_numeric and not self._values
            return not numbers or quality.may_be_quality(cells, word)
        if self._table.kinds[column].is_numeric:
            few = len(distinct(cells)[0]) < 12 and self._table.is_whole(column)
            return few and word in ("status", "flag", "q")
        return bool(np.isinf(quality.codes_of(cells)).mean() > 0.5)  # only what is bad has a mark

    def _are_flags(self, column: int) -> bool:
        cells = self._cells[column]
        if terms.is_circumstance(self._names[column]) and self._names[column]:
            return False
        return quality.shows_quality(cells, titled=False) and bool(
            np.isin(quality.codes_of(cells), (np.inf, 192)).mean() > 0.3
        )

    def _codes(self, column: int) -> Ints:
        return distinct(self._cells[column])[1]

    def layout(self, *, sure: bool = False) -> Layout | None:
        tags, values, numeric = self._tags, self._values, self._numeric
        if not self._times:
            if tags and values and tags[0] in self._texts and len(numeric) < 2:
                path = self._table.sheet.path
                raise InputError(f"{path}: It lists tags and values, but has no column of times.")
            return None
        numbered = [c for c in self._free if c in tags or terms.is_device(self._names[c])]
        others = [c for c in (*self._texts, *numbered, *self._units) if c not in values]
        time = best_time(self._times, self._table.head, self._table.wanted_time)
        keys = [c for c in dict.fromkeys(others) if self._separates(c, time)]
        if not keys and not (tags and values):
            keys = [c for c in numeric[:1] if self._tells_apart(c, time) and self._jumps(c, time)]
        if not (others or keys):
            return None
        numeric = [column for column in numeric if column not in keys]
        if not values and (len(numeric) == 1 or not self._table.sheet.named):
            values = numeric[:1]
        if not tags and any(c in others for c in keys):
            tags = sorted(keys, key=lambda column: terms.is_device(self._names[column]))
        if tags and values:
            # A wide table may have a column "id" or "name" and a tag "V".
            plain = term(self._names[values[0]]) in terms.VALUE and len(self._names[values[0]]) > 1
            plain |= bool(_TYPED.fullmatch(term(self._names[values[0]])))
            several = len(distinct(self._cells[tags[0]])[0]) > 1
            lone = len(numeric) < 2 or self._names[values[0]] == "_value"
            titled = tags[0] in self._texts and plain + several + lone > 1
            if sure or titled or ((keys or self._repeat(time)) and (plain or lone)):
                return self._by_tag(time, tags[0], values)
        return self._by_device(time, keys, numeric) if keys and not time.relative else None

    def _repeat(self, time: TimeColumn) -> bool:
        times = first_times(time, self._table.head)
        return len(np.unique(times)) <= 0.6 * len(times)

    def _separates(self, column: int, time: TimeColumn) -> bool:
        """Whether the rows with different cells here run side by side in time."""
        name, table = self._names[column], self._table
        if terms.is_circumstance(name) or (
            table.kinds[column].is_numeric and fold(name) in table.known
        ):
            return False
        texts, codes = distinct(self._cells[column])
        if not 1 < len(texts) <= 0.6 * len(codes) or (
            column not in self._texts and not table.is_whole(column)
        ):
            return False
        times = self._times_of(time)
        order = np.argsort(times, kind="stable")
        changes, steps = np.diff(codes[order]) != 0, np.diff(times[order])
        fewer = len(codes) - np.bincount(codes).max()
        if (changes & (steps == 0)).sum() >= max(0.6 * fewer, 2):
            pairs = np.unique(np.column_stack([times, codes]), axis=0)
            return terms.is_device(name) or len(pairs) > 0.8 * len(codes) or len(self._texts) > 1
        if changes.sum() < max(fewer, 3) or column not in self._texts or "" in texts:
            return False
        restarts = np.diff(times).min() < 0 < np.diff(times).max()
        if terms.is_key(name) or restarts:
            return True
        return self._jumps(column, time)

    def _times_of(self, time: TimeColumn) -> Ints:
        return first_times(time, self._table.head, len(self._table.head.lines), whole=True)

    def _jumps(self, column: int, time: TimeColumn) -> bool:
        """Whether the values jump as its cells take turns, which a state does not make them."""
        order = np.argsort(self._times_of(time), kind="stable")
        for other in [c for c in self._numeric if c != column][:1]:
            values = to_numbers(self._cells[other], "point")[0][order]
            own = values[np.argsort(self._codes(column)[order], kind="stable")]
            jumps = [np.abs(np.diff(run[np.isfinite(run)])) for run in (own, values)]
            return len(jumps[0]) > 0 and bool(3 * np.median(jumps[0]) < np.median(jumps[1]))
        return False

    def _tells_apart(self, column: int, time: TimeColumn) -> bool:
        """Whether a few numbers, such as depths, tell apart many rows that are otherwise alike."""
        codes, known = self._codes(column), fold(self._names[column]) in self._table.known
        if known or 4 * (codes.max() + 1) > len(codes) or not self._repeat(time):
            return False
        alike = [self._times_of(time), *map(self._codes, self._texts[:8])]
        before, after = (len(np.unique(c, axis=1).T) for c in (alike, [*alike, codes]))
        return before < 0.8 * after and after > 0.95 * len(codes)

    def _keys(self, taken: list[int], time: TimeColumn) -> list[int]:
        """Return every column that could tell series apart. Only the whole file shows which do."""
        found = []
        for column in (c for c in self._free if c not in (*taken, *self._qualities)):
            numbers = first_numbers(self._cells[column]) if column not in self._texts else None
            many = len(distinct(self._cells[column])[0]) > max(len(self._cells[column]) / 2, 3)
            device = terms.is_device(self._names[column]) or column in self._units
            whole = numbers is None or not (numbers % 1).any()
            if (device or not many) and (whole or self._tells_apart(column, time)):
                found.append(column)
        return sorted(found, key=lambda column: column not in self._texts)

    def _series(self, name: str, column: int, time: TimeColumn, keys: list[int]) -> Series:
        series = Series(name, column, time, keys=keys, quality=next(iter(self._qualities), None))
        if series.quality is not None:
            quality.refuse_unknown_words(self._table.sheet, self._table.head, series.quality)
        return series

    def _by_tag(self, time: TimeColumn, tag: int, values: list[int]) -> Layout:
        spares = [c for c in dict.fromkeys(values[1:]) if _TYPED.fullmatch(term(self._names[c]))]
        series = self._series("", values[0], time, self._keys([tag, *values], time))
        series.tag, series.units = tag, next(iter(self._units), None)
        series.spares = [column for column in spares if column != values[0]]
        unread = [c for c in self._numeric if c not in (values[0], *spares) and self._names[c]]
        why = "a long table has one column of values"
        return Layout([series], {self._names[column]: why for column in unread})

    def _by_device(self, time: TimeColumn, keys: list[int], numeric: list[int]) -> Layout | None:
        """Read a row for each device and time, with a column for each of its readings."""
        keys = list(
            dict.fromkeys([*keys, *(c for c in self._keys(numeric, time) if c in self._texts)])
        )
        flags = {quality.split_name(self._names[c])[0]: c for c in self._free if self._is_flag(c)}
        keys = [column for column in keys if column not in flags.values()]
        layout = Layout()
        for column in (c for c in numeric if c not in flags.values()):
            name = self._names[column] or f"column_{column + 1}"
            if self._table.is_label(column):
                layout.left_out[name] = "it looks like a label, not a measurement"
                continue
            layout.series.append(series := self._series(name, column, time, keys))
            series.quality = flags.get(term(name), series.quality)
            series.unit = self._table.sheet.unit(column)
        return layout if layout.series and keys else None

    def _is_flag(self, column: int) -> bool:
        stem, word = quality.split_name(self._names[column])
        cells = self._cells[column]
        owned = bool(stem) and stem in map(term, self._names)
        return owned and (
            quality.shows_quality(cells, titled=False) or quality.may_be_quality(cells, word)
        )
