"""Times are nanoseconds since 1970 in UTC. Durations in settings are seconds."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from monitor.core.errors import InputError

SECOND = 1_000_000_000
DAY = 86_400.0
UNTIMED_START = 946_684_800 * SECOND  # 2000-01-01, for data that gives no date

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY, "w": 7 * DAY, "y": 365.25 * DAY}
_SPELLINGS = {
    **{unit: unit for unit in _UNITS},
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("m", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **dict.fromkeys(("week", "weeks"), "w"),
    **dict.fromkeys(("year", "years"), "y"),
}
_PART = re.compile(r"\s*(\d{1,12}(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*")


def parse_duration(text: str) -> float:
    """Return the seconds in a duration.

    >>> parse_duration("1h 30min"), parse_duration("250ms")
    (5400.0, 0.25)
    """
    short = text.lower()[:100]
    parts = _PART.findall(short)
    if not parts or _PART.sub("", short) or any(unit not in _SPELLINGS for _, unit in parts):
        raise InputError(f'{text!r} is not a duration. Write it like "500ms", "3min" or "180d".')
    return sum(float(number) * _UNITS[_SPELLINGS[unit]] for number, unit in parts)


def format_duration(seconds: float) -> str:
    """Write a duration for people, in the largest unit that suits it.

    >>> format_duration(180), format_duration(0.5), format_duration(200_000)
    ('3 min', '500 ms', '2.31 d')
    """
    unit = next((u for u in ("d", "h", "min", "s") if seconds >= _UNITS[u]), "ms")
    amount = seconds / _UNITS[unit]
    return f"{amount:.3g} {unit}" if amount < 100 else f"{amount:.0f} {unit}"


def to_nanoseconds(moment: datetime) -> int:
    """Convert a time; one with no zone is taken as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(time: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(time) // 1000)


def iso(time: int) -> str:
    """Write a time as ISO 8601 in UTC.

    >>> iso(1_741_809_600 * SECOND)
    '2025-03-12T20:00:00Z'
    """
    return to_datetime(time).isoformat().replace("+00:00", "Z")


def clock_time(time: int, now: int, zone: str) -> str:
    """Write a time for an operator, with the date only if it is not that of `now`.

    >>> clock_time(50_580 * SECOND, 60_000 * SECOND, "Europe/Oslo")
    '15:03 CET'
    """
    then, today = (to_datetime(t).astimezone(ZoneInfo(zone)) for t in (time, now))
    return then.strftime("%H:%M %Z" if then.date() == today.date() else "%Y-%m-%d %H:%M %Z")
