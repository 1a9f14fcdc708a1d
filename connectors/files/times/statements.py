"""What the lines above a table say about its times: the start, the interval and the zone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from connectors.files import terms
from connectors.files.sheet import Row
from connectors.files.times.zones import parse_zone
from connectors.readings.timestamps import is_time, split_time
from monitor.core.errors import InputError
from monitor.core.times import iso, parse_duration
from monitor.plant.inputs import DateOrder

_TIME_LIKE = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.] ?\d|\b(?:19|20)\d\d(?!\d)|\d{8}")
_START = re.compile(
    r"start|begin|first|from|debut|inicio|inizio|anfang|alku|начал|开始|開始|시작|^t0"
)
_NOT_START = re.compile(
    r"\bend|stop|last|until|\bto\b|\bfin|export|print|creat|generat|saved|modif|download|calib|"
    r"erstell|duration|dauer|interval|period|rate|delta|step|zone|offset|version|firmware|expir"
)
_INTERVAL = re.compile(
    r"\W*(?:(?:sampl\w*|scan|log\w*|record\w*|storage|time)[ _]?(?:interval|period|rate|step|"
    r"frequency)|sampling|[a-z]*interval[a-z]*|delta[ _]?[xt]|dt|increment|abtast\w+)"
    r"\W*?(?:[(\[](\w+)[)\]])?[\s:=]+(\d[\d.,:]*(?:e[+-]?\d+)?) ?([a-z/]*)"
)
_ZONE = re.compile(
    r"time[ _]?zone|zeitzone|fuseau|zona horaria|fuso|时区|(?:utc|gmt)[ _]offset|"
    r"offset (?:from|to) (?:utc|gmt)|"
    r"^\W*tz\b|\btime(?:stamp)?s (?:are|in)\b|^\W*time (?:base|reference|standard)",
    re.IGNORECASE,
)
_PLAIN_ZONE = re.compile(r"(UTC|GMT) ?[+-] ?\d|(Standard|Daylight) Time|:\d\d ?[+-]\d\d:\d\d$")
_FORMATS: dict[DateOrder, str] = {
    "dmy": r"(dd?|tt|jj|gg|дд)[-/.](m{1,3}|мм)[-/.][yjaг]{2}",
    "mdy": r"mm?[-/.](dd?|tt|jj)[-/.][yja]{2}",
    "ymd": r"(yy|aa|jj)[-/.]mm?[-/.](dd?|tt)",
}


class Stated(NamedTuple):
    """A date or a time of day, with the words before it."""

    key: str
    text: str
    line: int
    dated: bool
    clocked: bool


def stated_times(rows: Sequence[Row]) -> list[Stated]:
    texts = [(line, " ".join(cells)[:300]) for line, cells in rows]
    likely = [(line, text) for line, text in texts if _TIME_LIKE.search(text)]
    return [one for line, text in likely[:100] for one in _times_in(text, line)]


def _times_in(text: str, line: int) -> Iterator[Stated]:
    pieces = re.sub(r"(?<=[^\W\d])[:=]|[=()]", " ", text).split()[:30]
    key: list[str] = []
    at = 0
    while at < len(pieces):
        if re.fullmatch(r"1\d{9}(\.\d+)?", pieces[at]) and _START.search(" ".join(key)):
            pieces[at] = iso(round(float(pieces[at]) * 1000) * 10**6)
        spans = (" ".join(pieces[at:end]) for end in range(min(at + 7, len(pieces)), at, -1))
        found = next(filter(is_time, (span.rstrip(",;") for span in spans)), "")
        if found and (parts := split_time(found)):
            yield Stated(" ".join(key), found, line, bool(parts[0]), parts[1] is not None)
            key, at = [], at + len(found.split())
        else:
            key.append(terms.term(pieces[at]))
            at += 1


def stated_start(times: Sequence[Stated]) -> Stated | None:
    """Return the start of the record, which may be given as a date and a time of day apart."""

    def merit(one: Stated) -> tuple[bool, bool, int]:
        plain = one.key.replace(" ", "") in terms.TIME
        return bool(_START.search(one.key)), plain, one.line  # the nearest is the most specific

    ends = {one.line for one in times if _NOT_START.search(one.key)}
    likely = [
        one
        for one in times
        if _START.search(one.key) or not (_NOT_START.search(one.key) or one.line in ends)
        if "calib" not in one.key
    ]
    day = max((one for one in likely if one.dated), key=merit, default=None)
    clocks = [one for one in likely if not one.dated and any(merit(one)[:2])]
    if day and not day.clocked and clocks:
        return day._replace(text=f"{day.text} {max(clocks, key=merit).text}", clocked=True)
    return day if day and (day.clocked or not _NOT_START.search(day.key)) else None


def stated_interval(rows: Sequence[Row]) -> float | None:
    """Return the seconds between rows, if they are given beyond doubt."""
    for _, cells in reversed(rows):
        if not (found := _INTERVAL.match(" ".join(cells)[:300].lower())):
            continue
        number, unit = found[2].replace(",", ".").rstrip("."), found[1] or found[3]
        with suppress(ValueError, ZeroDivisionError, InputError):
            if number.count(":") == 2:
                parts = enumerate(reversed(number.split(":")))
                return sum(float(part) * 60**place for place, part in parts) or None
            if unit in ("hz", "khz", "s/s"):
                return (1e-3 if unit == "khz" else 1) / float(number)
            if unit or re.match(r"\W*(delta|dt)", found[0]):
                return float(number) * parse_duration(f"1{unit or 's'}") or None
    return None


def stated_zone(rows: Sequence[Row]) -> tuple[str | int | None, Row | None]:
    """Return the zone, or None and the place of a zone that is stated and not understood."""
    below = {line - 1: cells for line, cells in rows}
    doubt = None
    for line, cells in rows:
        text = " ".join(cells)[:400]
        if not (found := _ZONE.search(text)):
            continue
        rest = re.sub(
            r"^\s*(\(\w{1,7}\)\s*[:=]?\s(?=[+\d-])|[:=])", "", text[found.end() :]
        ).strip()
        under = [
            other
            for cell, other in zip(cells, below.get(line, ()), strict=False)
            if terms.term(cell) in terms.ZONE and len(list(filter(None, cells))) > 2
        ]
        sure = not re.search("are$|in$|base|reference|standard", found[0].lower())
        for value in (rest, rest.partition(" ")[0], *under):
            if (zone := parse_zone(value, sure=sure)) is not None:
                return zone, None
        if sure and rest and not re.search("local|lokal|none|n/a", rest.lower()):
            doubt = line, [rest]
    # Under any other words, unless it is that of another time, such as the export's.
    others = {one.line for one in stated_times(rows) if not _START.search(one.key)}
    for line, cells in () if doubt else rows:
        text = " ".join(cells).strip()[:200]
        if line not in others and _PLAIN_ZONE.search(text) and not re.search("(?i)local", text):
            return parse_zone(re.sub(r"(?<=:\d\d)(?=[+-])", " ", text)), None
    return None, doubt


def stated_orders(rows: Sequence[Row]) -> set[DateOrder]:
    """Return the orders of day and month that are spelled out, as in dd/mm/yyyy."""
    text = " ".join(" ".join(cells) for _, cells in rows).lower()
    return {order for order, form in _FORMATS.items() if re.search(f"(?<![a-z]){form}", text)} | {
        order for order in _FORMATS if re.search(rf"date\W*(format|order)\W*{order}\b", text)
    }
