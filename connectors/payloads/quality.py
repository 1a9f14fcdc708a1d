"""How gateways mark a value as good or bad."""

import re
from functools import lru_cache

from connectors.payloads.notices import Notices
from connectors.readings import vocabulary
from connectors.readings.values import (
    is_bad_word,
    is_good,
    is_quality_word,
    is_state_word,
    quality_code,
)
from connectors.readings.vocabulary import word
from monitor.core.samples import fold
from monitor.plant.inputs import InputSettings

KEYS = (*vocabulary.QUALITY, "qc", "qx", "success", "isvalid")
"""The fields that hold a quality, as `word` reduces them."""

VAGUE = ("status", "flag")  # which may as well tell of a machine
_PROFIBUS = {"qc": 2, "qx": 0x80}  # Siemens: the bit that is set in both kinds of good
_GOOD_CODES = {"qc": range(2, 4)}
_YES_OR_NO = ("valid", "isvalid", "good", "isgood", "success")
_LOOKS_LIKE = re.compile(
    r"qual|qlt|calidad|k[vw]alit|valid|health|statuscode|reliab|^(is)?(ok|bad|stale|questionable)$"
)
_BESIDE_A_VALUE = re.compile(r"stat(us|e)|^sts?$|err|fault|fail|flag|^q.{0,2}$|result")
_WELL = re.compile(r"(is)?(ok|connected|online|healthy)")
_ILL = re.compile(r"(is|has)?(bad|stale|invalid|questionable|failed|err(or)?(code|msg|message)?)")
_PLAINLY = re.compile(r"(?i:good|bad|uncertain)([A-Z_ ].*)?")
_WITHIN = ("code", "symbol", "value", "name", "validity", "isgood")  # a status that is an object
_STATUS_TEXT = re.compile(r"\(0x([0-9a-fA-F]{1,8})\)\s*$|\bStatus(?:Code\()?(Good|Bad|Uncertain)")
_ANY_KEY = f"(?i:{'|'.join(KEYS)}|(status|quality)_code)"
_BESIDE_A_NAME = (
    re.compile(rf"(?P<word>{_ANY_KEY})[._/ -](?P<stem>.+)"),
    re.compile(rf"(?P<stem>.+?)(?:[._/ -]+|(?=[A-Z][a-z]))(?P<word>{_ANY_KEY})"),
)
_CODE = re.compile(r"\s*(-?\d+(\.\d*)?|0[xX][0-9a-fA-F]+)\s*")


@lru_cache(maxsize=256)
def companions(keys: tuple[str, ...]) -> dict[str, tuple[str, str]]:
    """Find the fields that hold another field's quality, each with that and its word for quality.

    >>> companions(("FT_1", "FT_1_quality", "FT_1_max"))
    {'FT_1_quality': ('FT_1', 'quality')}
    """
    stems = {re.sub(r"(?i)[._/ -]?value$", "", key): key for key in keys} | {k: k for k in keys}
    found = {}
    for key in keys:
        for form in _BESIDE_A_NAME:
            if len(key) < 500 and (match := form.fullmatch(key)) and match["stem"] in stems:
                found[key] = stems[match["stem"]], match["word"]
    return found


@lru_cache(maxsize=4096)
def looks_like_quality(key: str, *, leaf: bool) -> bool:
    name = word(key)
    return bool(_LOOKS_LIKE.search(name) or (leaf and _BESIDE_A_VALUE.search(name)))


class Quality:
    """Judges flags, and reports once each field that it cannot be sure of."""

    def __init__(self, settings: InputSettings, notices: Notices) -> None:
        self.named = {
            key: {_spelling(flag) for flag in good} for key, good in settings.quality.items()
        }
        """The fields that the plant file names, with their good values."""
        self._codes, self._notices = settings.good_quality, notices

    def is_good(self, key: str, flag: object, *, leaf: bool, ending: str = "") -> bool:
        """Judge a field that stands beside one value (`leaf`), or among many.

        Of a field that is named after its tag, only the `ending` tells the kind.
        """
        if flag is True and key not in self.named:
            return True
        if ending and key not in self.named:
            key = ending
            leaf = word(key) not in VAGUE  # pump_status is no quality of pump
        if isinstance(flag, dict):  # an OPC UA status in full, from which a good code is left out
            inner = {word(name): value for name, value in flag.items()}
            within = [inner[name] for name in _WITHIN if name in inner]
            if flag and not (within and (leaf or "code" in inner or "symbol" in inner)):
                return self.doubt(key, flag)
            flag = within[0] if within else 0
            key = key if key in self.named else "StatusCode"
        if key in self.named:
            return _spelling(flag) in self.named[key]
        if flag is None or isinstance(flag, list):
            return not any(isinstance(one, str) and is_bad_word(one) for one in flag or ())
        name = word(key)
        if isinstance(flag, bool):
            return flag or (not leaf and name in VAGUE)
        text = str(flag)[-200:]
        if found := _STATUS_TEXT.search(text):  # Telegraf: a sentence, the symbol and the code
            return int(found[1], 16) < 2**30 if found[1] else found[2] == "Good"
        if _CODE.fullmatch(text):
            return self._is_good_code(key, quality_code(text), leaf=leaf)
        return self._is_good_word(key, text, leaf=leaf)

    def is_unmarked(self, key: str, flag: object) -> bool:
        """Judge any other field beside one value, where its name or its content leaves no doubt."""
        name = word(key)
        if isinstance(flag, bool) and _WELL.fullmatch(name):
            return flag
        if _ILL.fullmatch(name) and (not flag or flag is True or name.endswith("code")):
            return flag in (None, False, "", "0", [], {})
        if isinstance(flag, str) and _PLAINLY.fullmatch(flag[:100]):
            meant = len(name) < 3 or looks_like_quality(key, leaf=True)
            return not (meant and is_bad_word(flag))
        if name == "confidence" and isinstance(flag, int | float) and flag <= 0:
            return False
        if isinstance(flag, str) and _ILL.fullmatch(name):
            return not is_state_word(flag) and self.doubt(key, flag)
        if flag in (None, "") or isinstance(flag, dict | float) or name == "confidence":
            return True
        return not looks_like_quality(key, leaf=True) or self.doubt(key, flag)

    def _is_good_word(self, key: str, text: str, *, leaf: bool) -> bool:
        if is_quality_word(text) or text.strip().lower() in ("", "online", "connected", "success"):
            return not is_bad_word(text)
        if word(key) in VAGUE and not leaf:
            return True
        if is_state_word(text):
            return False
        return self.doubt(key, text, good=not leaf or word(key) == "status")

    def _is_good_code(self, key: str, code: float, *, leaf: bool) -> bool:
        name = word(key)
        if self._codes is not None and (leaf or name not in VAGUE):
            return code in self._codes
        if 2**30 <= code < 2**32 or -(2**31) <= code < -(2**30):  # OPC UA's, perhaps with a sign
            return False
        if not leaf:
            return name in VAGUE or self._is_good_among_many(key, code)
        if name in _PROFIBUS and 0 <= code < 2**16:
            return bool(int(code) & (0x80 if code > 3 else _PROFIBUS[name]))
        if is_good(code, key):
            self._notices.is_first(f"good {name}")
            return True
        # 0 is bad in OPC DA and good in OPC UA. A field that has once been good has shown which.
        known = name in _YES_OR_NO or (name not in VAGUE and code in range(4, 128, 4))
        if known or self._notices.has_seen(f"good {name}"):
            return False
        return self.doubt(key, f"{code:g}", good=False)

    def _is_good_among_many(self, key: str, code: float) -> bool:
        """Here a number may as well be a count of good parts, or the product's quality."""
        name = word(key)
        if name in _YES_OR_NO and name != "good" and code in (0, 1):
            return bool(code)
        if name != "good" and code in _GOOD_CODES.get(name, range(192, 220)):
            self._notices.is_first(f"all good {name}")
            return True
        if code in range(192) and self._notices.has_seen(f"all good {name}"):
            return False
        return self.doubt(key, f"{code:g}")

    def doubt(self, key: str, flag: object, *, good: bool = True) -> bool:
        """Report a flag that is not understood, and return what it is taken for."""
        if self._notices.is_first(f"quality {key}"):
            taken = "are used all the same" if good else "count as missing"
            self._notices.tell(
                "quality",
                f"The field {key!r:.60} looks like a quality, but {flag!r:.60} in it is not "
                f"understood, and the values beside it {taken}. Name the field and its good "
                "values in input.quality, or put it in input.ignore.",
                field=key[:60],
            )
        return good


def _spelling(flag: object) -> str:
    whole = isinstance(flag, float) and flag.is_integer()
    return fold(f"{flag:.0f}" if whole else str(flag)[:200])
