"""Numbers, state words and quality flags, as files and messages spell them."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping

from connectors.readings.vocabulary import word
from monitor.core.samples import fold
from monitor.plant.inputs import DecimalMark

HUGE = 1e30  # historians write the largest float, or near it, for a bad value

SWITCHES = {
    **dict.fromkeys(("on", "true", "yes", "open", "opened", "running", "wahr", "ein"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "close", "stopped", "falsch", "aus"), 0.0),
}
_STATE = re.compile(
    r"[-?*#]+$|#[a-z]|\[-\d+\]|[+-]?inf(inity)?$|n/?an?$|null$|none$|bad|error|err$|"
    r".*(timeout|timedout|shutdown|fail|outrange|overrange|underrange|nodata|nogood|invalid)|"
    r"(missing|configure|ptcreated|scanoff|intfshut|notconnect|outofserv|arcoff|noresult|offline)"
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, point, group in (("point", ".", ","), ("comma", ",", "."))
}
_GOOD = re.compile(
    r"good|ok|true|valid|yes|gut|normal|theoperationsucceeded|statusgood|g$|192|"
    r"(pass(ed)?|inordnung|godt|baik|καλ[ήό])$|"
    r"(bon|bonne|buen[oa]?|buon[oa]|bo[ma]|goed|god|bra|hyvä|dobr[yaeýáé]|jó|iyi|bun[aă]?|gültig|"
    r"válid[oa]|geldig|correct[oa]?|io|wahr|vrai|ja|oui|хорош\w*|норма|достоверно|"
    r"好|良好?|正常|有效|有効|양호|정상|좋음)$"
)
_BAD = re.compile(
    r"bad|uncertain|false|invalid|questionable|stale|suspect|statusbad|schlecht|"
    r"(no?t?ok|not(valid|good)|fail(ed)?)$|"
    r"(mauvaise?|incertaine?|douteux|mal[oa]?|inciert[oa]|cattiv[oa]|incert[oa]|ruim|mau|má|slecht|"
    r"onzeker|dålig|dårlig|osäker|huono|zł[yae]|špatn[ýáé]|rossz|kötü|ungültig|unsicher|gestört|"
    r"inválid[oa]|nonvalid[eoa]|ongeldig|nio|плох\w*|недостоверно|"
    r"坏|差|不良|异常|異常|无效|無効|不确定|不確定|불량|나쁨)$"
)


def parse_number(text: str, decimal: DecimalMark) -> float | None:
    """Read a number that has this decimal mark, and perhaps marks between thousands.

    >>> parse_number("1.234,5", "comma"), parse_number("1,5", "point")
    (1234.5, None)
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
    text = text.strip().removeprefix("'").removesuffix("%").rstrip()
    if len(text) > 400 or not _NUMBER[decimal].fullmatch(text):
        return None
    digits = re.sub("[, ']" if decimal == "point" else "[. ']", "", text)
    return float(digits.replace(",", "."))


def parse_value(
    text: str, decimal: DecimalMark = "point", states: Mapping[str, float] | None = None
) -> float | None:
    """Read a number, a switch's position or one of a tag's states, whose keys are folded.

    >>> parse_value("ON"), parse_value("1,5"), parse_value("I/O Timeout")
    (1.0, 1.5, None)
    """
    folded = fold(text)
    if states and folded in states:
        return states[folded]
    number = parse_number(text, decimal)
    if number is None:  # the other mark, where it can be nothing else
        number = parse_number(text, "comma" if decimal == "point" else "point")
    return SWITCHES.get(folded) if number is None else number


def is_state_word(text: str) -> bool:
    """Whether this is one of the usual ways to say that there is no value."""
    return bool(_STATE.match(fold(text[:100])))


def is_bad_word(text: str) -> bool:
    return bool(_BAD.match(word(text)))


def is_quality_word(text: str) -> bool:
    return bool(_GOOD.match(word(text)) or _BAD.match(word(text)))


def quality_code(flag: str) -> float:
    """Return a flag's number; for a word, infinity if it means good and -1 if not."""
    text = flag.strip().removesuffix("%")
    try:
        return float(int(text, 16)) if text[:2].lower() == "0x" else float(text or "inf")
    except (ValueError, OverflowError):
        return math.inf if _GOOD.match(word(text)) else -1.0


def is_good(code: float, name: str, good: Collection[float] | None = None) -> bool:
    """Judge a quality code by the codes that are known to be good, or else by its heading.

    OPC UA's status codes are good while their top two bits are clear; OPC DA's quality is good
    when both top bits of its low byte are set, and Profibus's at 128; a plain flag is good at 1.
    """
    if not math.isfinite(code):
        return True
    if good is not None:
        return code in good
    if 192 <= code < 256 or (0 <= code < 2**16 and int(code) & 0xE0 == 0xC0):  # 500 is stale
        return True
    if word(name) in ("status", "statuscode"):
        return code == 0 or 2**10 <= code < 2**30
    return code in (1, 100, 128)
