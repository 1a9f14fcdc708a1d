"""Working out what a table's columns are: wide, long, or with a time column for each tag."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from connectors.files.cells import CellKinds, distinct, to_numbers, to_quality_codes
from connectors.files.clocks import TimeColumn, has_time_of_day, number_style
from connectors.files.sheet import Batch, Sheet
from connectors.readings import vocabulary
from connectors.readings.timestamps import epoch_unit
from connectors.readings.values import is_quality_word
from connectors.readings.vocabulary import word
from monitor.core.errors import InputError, suggest
from monitor.core.samples import fold
from monitor.plant import Plant

_COUNTERS = re.compile(
    r"|(row|line|sample|record|obs|observation|scan|seq|sequence)(n[or]|num|number|id|index)?"
    r"|n[or]?|i|id|idx|index|num|number|step|counter|unnamed0|level0"
)
_PART = re.compile(r"(.+?)[\s._:/-]+[\[(]?([^\W_]+)[\])]?")
_BRACKETED = re.compile(r"(.+?)\s*[\[(]([^\[\]()]{1,20})[\])]")


@dataclass
class Series:
    """A column of values, with the columns that go with it."""

    name: str
    column: int
    time: TimeColumn | None
    unit: str = ""
    quality: int | None = None


@dataclass
class Layout:
    """The meaning of each column."""

    series: list[Series] = field(default_factory=list)
    tag: int | None = None
    """In a long table, the column that names the tag of the only series."""
    source: int | None = None
    """And the column that tells equal names apart, such as a measurement or a device."""
    unit: int | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def times(self) -> list[TimeColumn]:
        return list({id(s.time): s.time for s in self.series if s.time}.values())

    @property
    def kind(self) -> str:
        return "long" if self.tag is not None else "pairs" if len(self.times) > 1 else "wide"


def named(names: Sequence[str], choices: Sequence[str]) -> list[int]:
    """Return the columns that bear one of these names, the likeliest first."""
    found = [(choices.index(word(n)), c) for c, n in enumerate(names) if word(n) in choices]
    return [column for _, column in sorted(found)]


def find_times(
    sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], plant: Plant
) -> list[TimeColumn]:
    """Return the columns of times from left to right, with dates joined to times of day."""
    names, wanted = sheet.names, plant.input.time_column
    chosen = [c for c, name in enumerate(names) if wanted and fold(name) == fold(wanted)]
    if wanted and not chosen:
        raise InputError(f"{sheet.path}: It has no time column {wanted!r}.{suggest(wanted, names)}")
    tags = set(map(fold, plant.tags))
    found: list[TimeColumn] = []
    for column, name in enumerate(names):
        if cell_kinds[column].is_time:
            dated, _ = has_time_of_day(head.columns[column])
            style = "text" if dated else "clock"
        elif column in chosen or (cell_kinds[column].is_numeric and fold(name) not in tags):
            style = _counted_time(name, column, head, sure=column in chosen)
            if column == 0 and not style and not any(count.is_time for count in cell_kinds):
                style = "epoch" if _is_epoch(head) else ""
        else:
            continue
        if style:
            found.append(TimeColumn(name, [column], style))
    for clock in [time for time in found if time.style in ("clock", "elapsed")]:
        for day in found:
            beside = abs(day.columns[0] - clock.columns[0]) == 1 and len(day.columns) == 1
            if (
                beside
                and _is_date(day, head)
                and (clock.style == "clock" or _is_share(clock, head))
            ):
                day.columns += clock.columns
                found.remove(clock)
                break
    return [time for time in found if set(time.columns) & set(chosen)] or found


def _is_epoch(head: Batch) -> bool:
    """Whether the first column, whatever its name, rises evenly through times of our century."""
    numbers = to_numbers(head.columns[0], "point")[0]
    if len(numbers) < 3 or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    even = np.median(steps) > 0 and np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.9
    return bool(even) and 1e18 < float(numbers[0]) * epoch_unit(numbers[0]) < 4e18


def _is_date(time: TimeColumn, head: Batch) -> bool:
    column = head.columns[time.columns[0]]
    if time.style == "text":
        return not has_time_of_day(column)[1]
    numbers = to_numbers(column, "point")[0]
    return time.style in ("serial", "digits") and not ((numbers % 1 > 0) | (numbers > 1e8)).any()


def _is_share(time: TimeColumn, head: Batch) -> bool:
    return not (to_numbers(head.columns[time.columns[0]], "point")[0] > 1).any()


def _counted_time(name: str, column: int, head: Batch, *, sure: bool) -> str:
    """Return what the numbers count, if they are times."""
    part = _PART.fullmatch(name)
    titled = word(name) in vocabulary.TIME and word(name) not in ("t", "ts")
    titled |= bool(re.fullmatch(r"(elapsed(time)?|time)(s|sec|seconds|min|h|hours)?", word(name)))
    likely = word(name) in vocabulary.TIME or (not name and column == 0)
    if not (sure or titled or likely or (part and word(part[2]) in ("time", "timestamp", "ts"))):
        return ""
    numbers = to_numbers(head.columns[column], "point")[0]
    numbers = numbers[np.isfinite(numbers)]
    style = number_style(numbers)
    steps = np.diff(numbers)
    steady = len(steps) > 0 and max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    if sure or titled:
        return style
    if style == "elapsed":  # T may well be a temperature
        return style if name == "t" and steady else ""
    return style if style == "epoch" or (steady and likely and bool((numbers % 1).any())) else ""


def find_layout(sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], plant: Plant) -> Layout:
    times = find_times(sheet, head, cell_kinds, plant)
    taken = {column for time in times for column in time.columns}
    free = [column for column in range(len(sheet.names)) if column not in taken]
    if not times:
        _refuse_unreadable_times(sheet, head, cell_kinds)
    return _long(sheet, head, cell_kinds, times, free) or _wide(
        sheet, head, cell_kinds, times, free, plant
    )


def _refuse_unreadable_times(sheet: Sheet, head: Batch, cell_kinds: list[CellKinds]) -> None:
    for column in named(sheet.names, vocabulary.TIME):
        if (
            cell_kinds[column].words > cell_kinds[column].numbers
            and len(word(sheet.names[column])) > 2
        ):
            row, text = next(iter(to_numbers(head.columns[column], "point")[1].items()))
            raise InputError(
                f"{sheet.place(head.lines[row])}: {text!r} in the column "
                f"{sheet.names[column]!r} is not a time. Write it like 2025-03-12 20:00:00."
            )


def best_time(times: Sequence[TimeColumn]) -> TimeColumn:
    def rank(time: TimeColumn) -> tuple[bool, bool, bool]:
        vague = time.style in ("clock", "elapsed")
        return vague, word(time.name) not in (*vocabulary.TIME, ""), "utc" not in time.name.lower()

    return min(times, key=rank)


def _long(
    sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], times: list[TimeColumn], free: list[int]
) -> Layout | None:
    names = [name if column in free else "" for column, name in enumerate(sheet.names)]
    tags, values = named(names, vocabulary.TAG), named(names, vocabulary.VALUE)
    qualities, units = named(names, vocabulary.QUALITY), named(names, vocabulary.UNIT)
    numeric = [c for c in free if cell_kinds[c].is_numeric and c not in (*tags, *qualities)]
    texts = [
        c for c in free if cell_kinds[c].words and c not in (*numeric, *qualities, *units, *values)
    ]
    tags = [c for c in tags if c in texts] + [c for c in tags if c not in texts]
    if not times:
        if tags and values and tags[0] in texts and len(numeric) < 2:
            raise InputError(f"{sheet.path}: It lists tags and values, but has no column of times.")
        return None
    time = best_time(times)
    stamps = distinct(head.columns[time.columns[-1]])[1]
    repeats = len(np.unique(stamps)) <= 0.6 * len(stamps)
    if not values and (len(numeric) == 1 or not sheet.named):
        values = numeric[:1]
    if not tags and repeats and len(numeric) < 3:
        tags = texts[:1]
    if not (tags and values):
        return None
    # A wide table may have a column "id" or "name" and a tag "V", but it has a row for each time.
    plain = word(names[values[0]]) in vocabulary.VALUE and len(word(names[values[0]])) > 1
    several = len(distinct(head.columns[tags[0]])[0]) > 1
    lone = len(numeric) < 2 or names[values[0]] == "_value"
    if not (repeats or (tags[0] in texts and plain + several + lone > 1)):
        return None
    series = Series("", values[0], time, quality=qualities[0] if qualities else None)
    layout = Layout([series], tags[0], unit=units[0] if units else None)
    sources = named(names, ("measurement", "device", "asset", "equipment", "source", "host"))
    spare = (names[column] for column in numeric if column != values[0] and names[column])
    layout.left_out = dict.fromkeys(spare, "a long table has one column of values")
    layout.source = next((column for column in sources if column != tags[0]), None)
    return layout


def _wide(
    sheet: Sheet,
    head: Batch,
    cell_kinds: list[CellKinds],
    times: list[TimeColumn],
    free: list[int],
    plant: Plant,
) -> Layout:
    layout = Layout()
    known = {fold(tag): tag for tag in plant.tags}
    ignored = set(map(fold, plant.input.ignore))
    flags = []
    for column in free:
        name = sheet.names[column]
        title = name or f"column_{column + 1}"
        if fold(title) in ignored:
            layout.left_out[title] = "it is to be ignored"
        elif fold(title) not in known and _is_quality(name, column, head):
            flags.append(column)
        elif not _matches(title, known) and (
            why := _no_tag(sheet, column, head, cell_kinds[column])
        ):
            if name or cell_kinds[column].numbers:
                layout.left_out[title] = why
        else:
            unit = sheet.units[column] if column < len(sheet.units) else ""
            layout.series.append(Series(title, column, None, unit))
    _attach_times(layout, times)
    _attach_qualities(layout, flags, sheet.names)
    paired = layout.kind == "pairs"
    for series in layout.series:
        part = _PART.fullmatch(series.name)
        accompanied = series.quality is not None or paired or "." in series.name
        if part and accompanied and word(part[2]) in ("value", "valuey", "v"):
            series.name = series.name if fold(series.name) in known else part[1]
        if bracketed := _BRACKETED.fullmatch(series.name):
            series.unit = series.unit or bracketed[2]
            if fold(series.name) not in known:
                series.name = known.get(fold(bracketed[1]), series.name)
    return layout


def _matches(name: str, known: dict[str, str]) -> bool:
    bracketed = _BRACKETED.fullmatch(name)
    return fold(name) in known or bool(bracketed and fold(bracketed[1]) in known)


def _no_tag(sheet: Sheet, column: int, head: Batch, cell_kinds: CellKinds) -> str:
    """Say why a column is no tag, if it is none."""
    if not cell_kinds.is_numeric:
        return "it holds text" if cell_kinds.words else "" if cell_kinds.states else "it is empty"
    name = sheet.names[column]
    if not sheet.named or not _COUNTERS.fullmatch(word(name)) or name in ("I", "N", "NO"):
        return ""
    numbers = to_numbers(head.columns[column], "point")[0]
    numbers = numbers[np.isfinite(numbers)]
    steps = np.abs(np.diff(numbers))
    index = not name and (column == 0 or sheet.line_word == "row") and not (numbers % 1).any()
    return "it counts the rows" if index or (len(steps) and (steps == 1).mean() > 0.9) else ""


def _is_quality(name: str, column: int, head: Batch) -> bool:
    part = _PART.fullmatch(name)
    ending = word(name) if word(name) in vocabulary.QUALITY else word(part[2]) if part else ""
    if ending not in vocabulary.QUALITY:
        return False
    texts = [text for text in distinct(head.columns[column])[0] if text.strip()]
    if ending in ("status", "flag", "q"):  # a pump's status is a tag
        texts = [text for text in texts if word(text) not in ("true", "false", "yes", "normal")]
    codes = to_quality_codes(head.columns[column])
    if np.isfinite(codes).any() and codes[np.isfinite(codes)].max() >= 0:
        return bool((codes == 192).mean() > 0.3 and len(texts) < 12)
    return any(map(is_quality_word, texts))


def _attach_times(layout: Layout, times: list[TimeColumn]) -> None:
    """Give each series the time on its left, if tags have their own; else give all the best."""
    if not times or not layout.series:
        return
    dated = [time for time in times if time.style not in ("clock", "elapsed")] or times
    starts = np.array([min(time.columns) for time in dated])
    columns = np.array([series.column for series in layout.series])
    owners = np.searchsorted(starts, columns) - (columns[0] > starts[0])
    paired = owners.max() < len(dated) and len(set(owners)) > 1
    paired = paired and (columns[0] > starts[0] or len(set(owners)) == len(dated))
    best = best_time(times)
    for series, owner in zip(layout.series, owners, strict=True):
        series.time = dated[owner] if paired else best
    used = set(map(id, layout.times))
    layout.left_out |= {t.name: "it holds other times" for t in times if id(t) not in used}


def _attach_qualities(layout: Layout, flags: list[int], names: Sequence[str]) -> None:
    """A flag belongs to the tag that it names, else to the tag on its left, or alone to all."""
    for column in flags:
        part = _PART.fullmatch(names[column])
        if part and word(names[column]) not in vocabulary.QUALITY:
            stems = {word(part[1]) + ending for ending in ("", "value", "v")}
            owners = [series for series in layout.series if word(series.name) in stems]
        elif len(flags) > 1:
            owners = [series for series in layout.series if series.column < column][-1:]
        else:
            owners = layout.series
        for series in owners:
            series.quality = column
        if not owners:
            layout.left_out[names[column]] = "it holds quality flags of no tag"
