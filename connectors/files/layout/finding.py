"""Working out what a table's columns are: wide, long, or with a time column for each tag."""

import re
from collections.abc import Sequence

import numpy as np

from connectors.files import terms
from connectors.files.cells import CellKinds, blanks, first_numbers
from connectors.files.layout import quality
from connectors.files.layout.columns import Columns, Layout, Series
from connectors.files.layout.long import find_long
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import known_names, term
from connectors.files.times.column import TimeColumn
from connectors.files.times.ranking import best_time, first_times, is_coarse
from monitor.core.samples import fold
from monitor.plant import Plant

_PART = re.compile(r"(.+?)[\s._:/-]+[\[(]?([^\W_]+)[\])]?")
_BRACKETED = re.compile(r"(.+?)\s*[\[(]([^\[\]()]{1,20})[\])]")
_OTHER_TIME = re.compile(
    r"end|stop|ende|fin|to|until|bis|max|min|tmx|tmn|peak|utc|gmt|local|last|next|calib\w*"
)


def find_layout(
    sheet: Sheet, head: Batch, cell_kinds: list[CellKinds], times: list[TimeColumn], plant: Plant
) -> Layout:
    table = Columns(sheet, head, cell_kinds, known_names(plant), times, plant.input.time_column)
    taken = {column for time in times for column in time.columns}
    ignored = set(map(fold, plant.input.ignore))
    titles = {c: name or f"column_{c + 1}" for c, name in enumerate(sheet.names) if c not in taken}
    free = [column for column, title in titles.items() if fold(title) not in ignored]
    layout = find_long(table, free) or _wide(table, free)
    layout.left_out |= {t: "it is to be ignored" for t in titles.values() if fold(t) in ignored}
    return layout


def _wide(table: Columns, free: list[int]) -> Layout:
    layout, names, known = Layout(), table.sheet.names, table.known
    flags = _qualities(table, free)
    for column in sorted(set(free) - set(flags)):
        title = names[column] or f"column_{column + 1}"
        wanted = _matches(title, known)
        if not wanted and (why := _no_tag(table, column)):
            if names[column] or table.kinds[column].numbers:
                layout.left_out[title] = why
        else:
            layout.series.append(series := Series(title, column, None, table.sheet.unit(column)))
            if not wanted and table.is_label(column):
                layout.labels.append(series)
    _attach_times(layout, table)
    _attach_qualities(layout, flags, table)
    paired = layout.kind == "pairs"
    for series in layout.series:
        part = _PART.fullmatch(series.name)
        accompanied = series.quality is not None or paired or "." in series.name
        if part and accompanied and term(part[2]) in ("value", "valuey", "v", "wert", "valeur"):
            series.name = series.name if fold(series.name) in known else part[1]
        if bracketed := _BRACKETED.fullmatch(series.name):
            series.unit = series.unit or bracketed[2]
            if fold(series.name) not in known and fold(bracketed[1]) in known:
                series.name = bracketed[1]
    return layout


def _matches(name: str, known: dict[str, str]) -> bool:
    bracketed = _BRACKETED.fullmatch(name)
    return fold(name) in known or bool(bracketed and fold(bracketed[1]) in known)


def _no_tag(table: Columns, column: int) -> str:
    """Say why a column is no tag, if it is none."""
    kinds = table.kinds[column]
    if not kinds.is_numeric:
        return "it holds text" if kinds.words else "" if kinds.states else "it is empty"
    if table.counts_rows(column):
        return "it counts the rows"
    return "it names the source of the rows" if table.identifies(column) else ""


def _stems(name: str) -> set[str]:
    """Return what a quality's heading may call this column."""
    parts = terms.words(name)
    return {term(name), "".join(parts[:-1]) if parts and parts[-1] in terms.VALUE else term(name)}


def _qualities(table: Columns, free: list[int]) -> list[int]:
    names, known, cells = table.sheet.names, table.known, table.head.columns
    stems = {stem for column in free for stem in _stems(names[column])}
    flags = [c for c in free if fold(names[c]) not in known and _is_quality(table, c, stems)]
    # A status that has always been 0 is a quality where its neighbours are.
    words = {word for stem, word in (quality.split_name(names[c]) for c in flags) if stem}
    for column in set(free) - set(flags) if words else ():
        stem, word = quality.split_name(names[column])
        alike = word in words and stem in stems and fold(names[column]) not in known
        if alike and table.kinds[column].numbers and not first_numbers(cells[column]).any():
            flags.append(column)
    # Under any heading, where Good or Bad stands after one column of numbers after another.
    after = [c for c in free if c and table.kinds[c - 1].is_numeric and not table.kinds[c].numbers]
    after = [c for c in after if fold(names[c]) not in known]
    after = [c for c in after if quality.shows_quality(cells[c], titled=False)]
    return sorted({*flags, *(after if len(after) > 1 else ())})


def _is_quality(table: Columns, column: int, stems: set[str]) -> bool:
    names, cells = table.sheet.names, table.head.columns[column]
    stem, word = quality.split_name(names[column])
    if not word:
        return False
    if quality.shows_quality(cells, titled=word not in terms.STATUS):
        return True
    if not table.kinds[column].is_numeric:  # other words, or marks only beside what is bad
        marks = word in ("flag", "sts") and blanks(cells).mean() > 0.5
        owned = stem in stems - {""} or (marks and stem.isdecimal())
        return bool(owned and (word not in terms.STATUS or marks))
    # "Product quality" is a tag, unless there is a tag "Product".
    owned = stem in stems if stem else names.count(names[column]) > 1
    certain = word in terms.CONFIDENCE and np.median(first_numbers(cells)) == 100
    return bool(owned or certain) and quality.may_be_quality(cells, word)


def _attach_times(layout: Layout, table: Columns) -> None:
    """Give each series the time beside it, if tags have their own; else give all the best."""
    times = table.times
    if not times or not layout.series:
        return
    best = best_time(times, table.head, table.wanted_time)
    owners = _owners(layout.series, [t for t in times if t.relative == best.relative], table)
    for series, owner in zip(layout.series, owners or [best] * len(layout.series), strict=True):
        series.time = owner
    used = set(layout.times)
    layout.left_out |= {time.name: "it holds other times" for time in times if time not in used}


def _owners(series: Sequence[Series], times: list[TimeColumn], table: Columns) -> list[TimeColumn]:
    """Return each series' own time, or nothing if the further times are about the same rows."""
    if len(times) < 2:
        return []
    starts = np.array([min(time.columns) for time in times])
    columns = np.array([one.column for one in series])
    places = np.searchsorted(starts, columns) - (columns[0] > starts[0])
    if places.max() == len(times) or len(set(places)) < 2:
        return []
    if columns[0] < starts[0] and len(set(places)) < len(times):
        return []
    owners = [times[place] for place in places]
    owned: dict[TimeColumn, list[str]] = {time: [] for time in owners}
    for one, time in zip(series, owners, strict=True):
        owned[time].append(one.name)
    # The times of pairs have one name, but for a number, a letter or their tag's name.
    rests = [_rest(time.name, names) for time, names in owned.items()]
    read = [first_times(time, table.head) for time in list(owned)[:20]]
    if len({len(times) > 3 and not np.ptp(times) for times in read}) > 1:  # one stands still
        return []
    if len({"".join(rest) for rest in rests}) == 1:
        return owners
    if any(_OTHER_TIME.fullmatch(word) for rest in rests for word in rest):
        return []
    if any(is_coarse(time, table.head) for time in owned):
        return []
    sizes = {len(names) for names in owned.values()}
    alone = blanks(table.head.columns[owners[0].column]) & ~blanks(
        table.head.columns[series[-1].column]
    )
    return owners if (len(owned) > 2 and len(sizes) == 1) or alone.any() else []


def _rest(name: str, tags: list[str]) -> list[str]:
    own = {word for tag in tags for word in terms.words(tag)}
    parts = terms.words(re.sub(r"\d+", " ", name))
    letters = {re.sub(r"\d", "", word) for word in own}
    kept = [w for w in parts if w in terms.TIME or not any(o.startswith(w) for o in letters)]
    return [word for word in kept if len(word) > 1]


def _attach_qualities(layout: Layout, flags: list[int], table: Columns) -> None:
    """A flag belongs to the tag that it names, else to the tag beside it, or alone to all."""
    names = table.sheet.names
    by_stem = {stem: series for series in layout.series for stem in _stems(series.name)}
    by_column = {series.column: series for series in layout.series}
    leading = all(column + 1 in by_column for column in flags) and bool(flags)
    leading = leading and flags[0] < min(by_column)
    for column in flags:
        stem = quality.split_name(names[column])[0]
        if stem in by_stem and stem:
            left = by_column.get(column - 1)
            owners = [left if left and stem in _stems(left.name) else by_stem[stem]]
        elif stem and not stem.isdecimal() and names.count(names[column]) == 1:
            owners = []
        elif len(flags) > 1 and leading:
            owners = [by_column[column + 1]]
        elif len(flags) > 1:
            owners = [series for series in layout.series if series.column < column][-1:]
        else:
            owners = layout.series
        for series in owners:
            series.quality = column
        if owners:
            quality.refuse_unknown_words(table.sheet, table.head, column)
        else:
            layout.left_out[names[column]] = "it holds quality flags of no tag"
