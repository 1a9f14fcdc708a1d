"""The spellings of a time, as files and messages have them."""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from monitor.core.times import SECOND
from monitor.plant.inputs import DateOrder

DAY = 86_400 * SECOND
UNTIMED_START = 946_684_800 * SECOND  # 2000-01-01, for data that gives no date
SERIAL_START = -25_569 * DAY  # 1899-12-30, from which spreadsheets count days
LATEST = 7_258_118_400 * SECOND  # 2200; 64 bits of nanoseconds end soon after

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = {
    name: number
    for number, names in enumerate(
        "jan,ene,jän feb,fév,fev mar,mär,mrz apr,avr,abr may,mai,mei jun,juin jul,juil "  # noqa: SIM905
        "aug,aoû,ago sep,set oct,okt,out nov dec,dez,déc,dic".split(),
        start=1,
    )
    for name in names.split(",")
}
# Only abbreviations that have one meaning.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7}
_ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11}

_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,-])|(?<=\d{4}:))(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d{1,12}))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*([a-z]{1,4})?\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?(?:\s?\[[\w/+-]+\]| utc)?( \d{4})?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[t _-]?(\d\d)(\d\d)(\d\d)(?!\d)")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ t-])(\d\d?)\.(\d\d)\.(\d\d)(?!\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DATE = re.compile(
    r"(\d{1,4}|[^\W\d_]{3,9})([-/. 年]*)(\d\d?|[^\W\d_]{3,9})(?:st|nd|rd|th)?[-/., 月]*(\d{1,4})日?"
)


def split_time(text: str) -> tuple[str, int | None, int | None] | None:
    """Return the date's text, the time of day and the zone's offset, each if it is there."""
    text = text[:80].strip().removeprefix("'").lower()
    if ":" not in text:
        text = _DOTTED_CLOCK.sub(r"\1:\2:\3", _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text))
    found = _CLOCK.search(text)
    if not found:
        return text, None, None
    hour, minute, second, fraction, half, zone, sign, hours, minutes, year = found.groups()
    if (zone and zone not in _ZONES) or int(minute) > 59 or int(second or 0) > 60:
        return None
    if int(hour) > (12 if half else 24) or int(hours or 0) > 14:
        return None
    whole = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = (whole * 3600 + int(minute) * 60 + int(second or 0)) * SECOND
    clock += int(fraction[:9].ljust(9, "0")) if fraction else 0
    offset = _ZONES[zone] * 3600 * SECOND if zone else None
    if sign:
        offset = int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60) * SECOND
    return text[: found.start()].rstrip("t_,-: \t") + (year or ""), clock, offset


@lru_cache(maxsize=4096)
def parse_date(text: str, order: DateOrder) -> int | None:
    """Return a date's midnight. The order applies only where the text leaves it open."""
    found = _DATE.fullmatch(" ".join(_WEEKDAY.sub("", text).split()))
    if not found:
        return None
    first, mark, second, third = found.groups()
    if not first.isdecimal():
        year, month, day = third, first, second
    elif len(first) == 4 or (order == "ymd" and len(third) < 4):
        year, month, day = first, second, third
    elif order == "mdy" and second.isdecimal():
        year, month, day = third, first, second
    else:
        year, month, day = third, second, first
    plain = first.isdecimal() and second.isdecimal()
    if len(year) not in (2, 4) or (
        plain and (not mark or text.count(mark[0]) < 2 - ("月" in text))
    ):
        return None
    try:
        number = int(month) if month.isdecimal() else _MONTHS.get(month[:4]) or _MONTHS[month[:3]]
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        midnight = (date(century + int(year), number, int(day)).toordinal() - _EPOCH) * DAY
    except (ValueError, KeyError):
        return None
    return midnight if SERIAL_START <= midnight < LATEST else None


def parse_time(text: str, order: DateOrder) -> tuple[int, bool] | None:
    """Return a time, and whether it is a local one, which names no zone.

    >>> parse_time("2-Jan-70 1:00 AM +01:00", "dmy"), parse_time("1/2/1970", "mdy")
    ((86400000000000, False), (86400000000000, True))
    """
    parts = split_time(text)
    if parts is None or (midnight := parse_date(parts[0], order)) is None:
        return None
    return midnight + (parts[1] or 0) - (parts[2] or 0), parts[2] is None


def is_time(text: str) -> bool:
    """Whether the text is a date, a time of day or both."""
    parts = split_time(text)
    if parts is None or not parts[0]:
        return parts is not None and parts[1] is not None
    return parse_date(parts[0], "dmy") is not None or parse_date(parts[0], "mdy") is not None


def epoch_unit(number: float) -> int:
    """Return the nanoseconds in the unit that puts a count since 1970 nearest to our years."""
    return SECOND if number < 1e11 else 10**6 if number < 1e14 else 1000 if number < 1e17 else 1


def zone_offsets(local: int, zone: str) -> tuple[int, int]:
    """Return a local time's offset before and after any change of the clocks that it lies in."""
    moment = datetime(1970, 1, 1, tzinfo=ZoneInfo(zone)) + timedelta(seconds=local // SECOND)
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return round(before.total_seconds()) * SECOND, round(after.total_seconds()) * SECOND
