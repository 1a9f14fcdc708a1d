"""The spellings of a time, as files and messages have them."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from monitor.core.times import SECOND
from monitor.plant.inputs import DateOrder

DAY = 86_400 * SECOND
SERIAL_START = -25_569 * DAY  # 1899-12-30, from which spreadsheets count days
LATEST = 7_258_118_400 * SECOND  # 2200; 64 bits of nanoseconds end soon after
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = {
    name: number
    for number, names in enumerate(
        """jan,ene,jän,gen,sty,oca,tamm,янв feb,fév,fev,lut,şub,helm,фев mar,mär,mrz,mrt,maa,мар
        apr,avr,abr,kwi,nis,huht,апр may,mai,mei,mag,maj,touk,май,мая jun,juin,giu,cze,haz,kesä,июн
        jul,juil,lug,lip,tem,hein,июл aug,aoû,aou,ago,sie,ağu,elo,авг sep,set,wrz,eyl,syys,сен
        oct,okt,out,ott,paź,eki,loka,окт nov,lis,kas,marr,ноя dec,dez,déc,dic,des,gru,ara,joul,дек
        """.split(),  # noqa: SIM905
        start=1,
    )
    for name in names.split(",")
}
_WEEKDAYS = """monday,montag,lundi,lunes,lunedì,maandag,måndag,segunda-feira,月
    tuesday,dienstag,mardi,martes,martedì,dinsdag,tisdag,terça-feira,火,화
    wednesday,mittwoch,mercredi,miércoles,mercoledì,woensdag,onsdag,quarta-feira,水,수
    thursday,donnerstag,jeudi,jueves,giovedì,donderdag,torsdag,quinta-feira,木,목
    friday,freitag,vendredi,viernes,venerdì,vrijdag,fredag,sexta-feira,金,금
    saturday,samstag,samedi,sábado,sabato,zaterdag,lördag,土,토
    sunday,sonntag,dimanche,domingo,domenica,zondag,söndag,日""".split()  # noqa: SIM905
# Only abbreviations that have one meaning.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "msk": 3}
ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "sast": 2}
ZONES |= {"mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "kst": 9, "sgt": 8}
ZONES |= {"hkt": 8, "awst": 8, "nzst": 12, "nzdt": 13, "akst": -9, "akdt": -8, "hst": -10}
ZONES |= {"brt": -3, "wib": 7, "myt": 8}

_AM = r"上午|早上|凌晨|午前|오전|öö|de\.|dop\.?|vorm\.?|π\.? ?μ\.?|ص"
_PM = r"下午|晚上|午後|오후|ös|du\.|odp\.?|nachm\.?|μ\.? ?μ\.?|م"
_HALF_BEFORE = re.compile(rf"(?:({_AM}|\bam)|{_PM}|\bpm) ?(\d\d?[:.]\d[\d:.]*)(?![\d:.]* [ap]m)")
_HALF_AFTER = re.compile(
    rf"(?<=[:.]\d\d)([.,]\d+)? ?(?:({_AM}|a\. m\.?|sa|fm|ap\.|pg)|"
    rf"{_PM}|p\. m\.?|ch|em|ip\.|ptg)(?!\w)"
)
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(?:l?dt|date_and_time|d|tod)?#|#$|[\u200e\u200f\u061c]", ""),
        (r'^(?:="|\[)(.*)["\]]$', r"\1"),
        (r"(?:星期|周|週)[一二三四五六日天]|(?<=\d{4}) \([^()]* [^()]*\)$", ""),
        (r"^(\d{4}):(\d\d):(\d\d)(?= \d)", r"\1-\2-\3"),
        (r"^(\d\d?:[\d:.]+(?: [ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
        (r"(\d\d?) ?[時时시点] ?(\d\d?) ?[分분] ?(\d\d?(?:\.\d+)?) ?[秒초]", r" \1:\2:\3"),
        (r"(\d\d?) ?[時时시点] ?(\d\d?) ?[分분]", r" \1:\2:00"),
        # A span counts from its start.
        (r"(?<=\d:\d\d) [-–] (?:\S+ )?\d\d?:\d\d(?::\d\d)?$", ""),
        (r"(?<![\d:])(\d\d?):(\d)(?=:\d)", r"\1:0\2"),
        (r"(?<=\d:\d\d:)(\d)(?!\d)", r"0\1"),
        (
            r" (?:klo|kl\.?|um|om|à|às|at|alle|a las|godz\.|[-–@]) (?=\d\d?[:.h ])| (?:uhr|uur)$",
            " ",
        ),
        (r"(?<=[+-]\d\d:\d\d) [a-z_/]+$", ""),
        (r"(?<=:\d\d) ?h(?:rs|s)?$", ""),
        (r"(?<=:\d\d) ?([ap])$", r" \1m"),
        (r"(?<!\d)(\d\d?) ?h ?(\d\d)(?:(?: ?m(?:in)? ?)(\d\d) ?s?)", r"\1:\2:\3"),
        (r"(?<!\d)(\d\d?) ?h ?(\d\d)(?!\d)", r"\1:\2"),
        (r"^(\d{4})(\d\d)(\d\d)(?:[t _-](?=\d)|:(?=\d{4}$)|(?=\d{6}(?!\d)))", r"\1-\2-\3 "),
        (r"\s+", " "),
    )
]
_KOREAN = str.maketrans("년월일", "年月日")
_USUAL = re.compile(r"(?:\d{1,4}[/.-][\d/.-]+[ t])?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: [ap]m|z)?")
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,/日-])|(?<=\d{4}:))(\d\d?):(\d\d)(?::(\d\d)(?:[.,:;](\d+))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*\(?([a-z]{1,4})?\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?\)?(?:\s?\[[\w/+-]+\]| utc)?( \d{4})?$"
)
_OTHER_CLOCK = re.compile(
    r"(?:(\d\d?)([._-])(\d\d)(?:\2(\d\d))?|(\d\d)(\d\d)(\d\d)?)([.,]\d+)?( ?[a-z+-].*)?"
)
_DURATION = re.compile(r"\+?(?:(\d{1,4})(?: ?d(?:ays?)?,? ?|[. ]))?(\d{1,5}):([0-5]\d:[0-5]\d.*)")
_WEEKDAY = re.compile(r"^([^\W\d_][^\d\s.,]*)\.?,?\s+|,? ?\(?(?<![^\W\d_])([^\W\d_]+)\.?\)?$")
_DATE = re.compile(
    r"(\d{1,4}|[^\W\d_]{3,12})([-/._ 年]*)(\d\d?|[^\W\d_]{3,12})(?:st|nd|rd|th)?"
    r"[-/._, 月]*(\d{1,4})(?:日|\.| ?[гr]\.?)?"
)


def _respelled(text: str) -> str:
    """Write any language's clock with colons, and with am or pm after it."""
    text = unicodedata.normalize("NFKC", text)
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    text = _HALF_AFTER.sub(lambda m: f"{m[1] or ''} {'am' if m[2] else 'pm'}", text)
    text = _HALF_BEFORE.sub(lambda m: f" {m[2]} {'am' if m[1] else 'pm'}", text).strip()
    # Without colons, only a whole date before it shows that it is a clock.
    for gap in () if re.search(r"(?<![+\d-])\d\d?:\d\d", text) else re.finditer("[ t_-]", text):
        found = _OTHER_CLOCK.fullmatch(text, gap.end())
        if found and is_date(day := text[: gap.start()].rstrip(", ")):
            digits = filter(None, found.group(1, 3, 4, 5, 6, 7))
            return f"{day} {':'.join(digits)}{found[8] or ''}{found[9] or ''}"
    return text


def split_time(text: str) -> tuple[str, int | None, int | None] | None:
    """Return the date's text, the time of day and the zone's offset, each if it is there."""
    text = text[:80].strip().removeprefix("'").lower()
    if not _USUAL.fullmatch(text) and re.search(r"\d", text):
        text = _respelled(text)
    found = _CLOCK.search(text)
    if not found:
        return text, None, None
    hour, minute, second, fraction, half, zone, sign, hours, minutes, year = found.groups()
    if (zone and zone not in ZONES) or int(minute) > 59 or int(second or 0) > 60:
        return None
    if int(hour) > (12 if half else 24) or int(hours or 0) > 14:
        return None
    whole = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = (whole * 3600 + int(minute) * 60 + int(second or 0)) * SECOND
    clock += int(fraction[:9].ljust(9, "0")) if fraction else 0
    offset = ZONES[zone] * 3600 * SECOND if zone else None
    if sign:
        offset = int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60) * SECOND
    return text[: found.start()].rstrip("t_,-:/ \t") + (year or ""), clock, offset


def parse_clock(text: str) -> tuple[int, int | None] | None:
    """Read a cell that is known to be a time of day or a duration, with any zone's offset.

    >>> parse_clock("0.01.00"), parse_clock("25:00:00")
    ((60000000000, None), (90000000000000, None))
    """
    text = re.sub(r"^(\d\d?:\d\d)[-–]\d\d?:\d\d$", r"\1", text.strip())  # a span, not a zone
    if long := _DURATION.fullmatch(text):
        hours = 24 * int(long[1] or 0) + int(long[2])
        rest = split_time(f"0:{long[3]}") if long[1] or hours > 23 else None
        if rest and not rest[0] and rest[1] is not None:
            return hours * 3600 * SECOND + rest[1], None
    for spelling in (text, f"2000-01-01 {text}"):
        parts = split_time(spelling)
        if parts and parts[1] is not None and (not parts[0] or is_date(parts[0])):
            return parts[1], parts[2]
    return None


def parse_month(text: str) -> int | None:
    return int(text) if text.isdecimal() else _MONTHS.get(text[:4]) or _MONTHS.get(text[:3])


@lru_cache(maxsize=256)
def weekdays(name: str) -> frozenset[int]:
    """Return the days, from Monday as 0, that a name or its abbreviation can stand for."""
    return frozenset(
        number
        for number, names in enumerate(_WEEKDAYS)
        for full in names.split(",")
        if name == full or (len(name) > 1 and full.startswith(name))
    )


@lru_cache(maxsize=4096)
def parse_date(text: str, order: DateOrder) -> int | None:
    """Return a date's midnight. The order applies only where the text leaves it open."""
    text = re.sub(r" (?:del?|of) |\s+", " ", text.translate(_KOREAN)).strip()
    found = _DATE.fullmatch(text) or _DATE.fullmatch(
        _WEEKDAY.sub(lambda m: "" if weekdays(m[1] or m[2]) else m[0], text)
    )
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
        number = parse_month(month) or 0
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        midnight = (date(century + int(year), number, int(day)).toordinal() - _EPOCH) * DAY
    except ValueError:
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
    return is_date(parts[0])


def is_date(text: str) -> bool:
    return any(parse_date(text, order) is not None for order in ORDERS)


def epoch_unit(number: float) -> int:
    """Return the nanoseconds in the unit that puts a count since 1970 nearest to our years."""
    return SECOND if number < 1e11 else 10**6 if number < 1e14 else 1000 if number < 1e17 else 1


def zone_offsets(local: int, zone: str) -> tuple[int, int]:
    """Return a local time's offset before and after any change of the clocks that it lies in."""
    moment = datetime(1970, 1, 1, tzinfo=ZoneInfo(zone)) + timedelta(seconds=local // SECOND)
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return round(before.total_seconds()) * SECOND, round(after.total_seconds()) * SECOND
