"""Columns that say how good a value is: flags, codes or a confidence."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from connectors.files import terms
from connectors.files.cells import distinct, first_texts
from connectors.files.sheet import Batch, Sheet
from connectors.files.terms import term
from connectors.readings.values import (
    is_bad_word,
    is_good,
    is_quality_word,
    parse_value,
    quality_code,
)
from monitor.core.arrays import Bools, Floats
from monitor.core.errors import InputError

_EVERYDAY = (
    *("true", "false", "yes", "normal", "ja", "oui", "wahr", "vrai", "io", "正常"),
    *("pass", "passed", "fail", "failed", "nok"),  # as of a product's test
)
_WORDED = re.compile(
    r"(?:data|daten|opc(?:da|ua)?|value|tag)?(.+?)"
    r"(?:s?code|flag|status|state|delamesure|deldato|dato)?"
)
_ALARM = re.compile(r"(hi(gh)?|lo(w)?){1,2}(alarm|limit)?|hh|ll|(in)?alarm|warn(ing)?")


def codes_of(column: pa.Array, name: str = "") -> Floats:
    """Return each flag's number; for a word, infinity if it means good and -1 if not."""
    texts, codes = distinct(column)
    word = split_name(name)[1]
    if word in terms.DOUBT:
        return np.array([-1 if parse_value(text) else np.inf for text in texts])[codes]
    if word in terms.STATUS:  # a value in alarm is a true one
        texts = ["" if _ALARM.fullmatch(term(text)) else text for text in texts]
    return np.array([quality_code(text.replace(",", ".")) for text in texts])[codes]


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """Return what a heading is the quality of, if it says, and its word for quality, if any.

    >>> split_name("FI101 (Quality)"), split_name("Qualité FT1"), split_name("Flow")
    (('fi101', 'quality'), ('ft1', 'qualite'), ('', ''))
    """
    if word := _word(term(name)):
        return "", word
    bare = terms.words(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", name))
    for parts in (bare, terms.words(re.sub(r"(?<=\d)(?=[A-Z][a-z])", " ", name))):
        for cut in range(min(len(parts) - 1, 4), 0, -1):
            if word := _word("".join(parts[-cut:])):
                return "".join(parts[:-cut]), word
            if word := _word("".join(parts[:cut])):
                return "".join(parts[cut:]), word
    return "", ""


def _word(text: str) -> str:
    """Return the word for quality in a term such as datenqualitat or qualitystatus."""
    if text in terms.QUALITY:
        return text
    found = _WORDED.fullmatch(text)
    return found[1] if found and found[1] in terms.QUALITY and len(found[1]) > 1 else ""


def shows_quality(column: pa.Array, *, titled: bool) -> bool:
    """Whether the cells could be nothing but qualities. A pump's status is a tag."""
    texts = [text for text in distinct(column)[0] if text.strip()]
    codes = codes_of(column)
    numbers = codes[np.isfinite(codes) & (codes >= 0)]
    if len(numbers):
        opc_ua = (numbers >= 2**30).any() and not (numbers % 2**16).any()
        return len(texts) < 12 and bool((codes == 192).mean() > 0.3 or opc_ua)
    flags = [text for text in texts if is_quality_word(text)]
    return any(titled or term(text) not in _EVERYDAY for text in flags)


def may_be_quality(column: pa.Array, word: str) -> bool:
    """Whether numbers under a heading that means quality, and no more, are codes."""
    codes = codes_of(column)
    numbers = codes[np.isfinite(codes)]
    if word in terms.CONFIDENCE:
        return len(numbers) > 0 and numbers.min() >= -1 and numbers.max() <= 100
    return word not in terms.STATUS and len(np.unique(numbers)) < 12 and not (numbers % 1).any()


def refuse_unknown_words(sheet: Sheet, head: Batch, column: int) -> None:
    """Refuse flags of which none is known to be good, as every value would go missing."""
    cells = head.columns[column]
    unknown = [text for text in first_texts(cells) if not is_bad_word(text)]
    if (
        unknown
        and (codes_of(cells, sheet.names[column]) == -1).all()
        and quality_code(unknown[0]) == -1
    ):
        row = [cell.strip() for cell in cells.to_pylist()].index(unknown[0])
        raise InputError(
            f"{sheet.place(head.lines[row])}: It is not known whether the quality "
            f"{unknown[0][:60]!r} is good or bad. Write Good and Bad, or take every value as good "
            f"with --ignore {sheet.names[column]!r}."
        )


class Qualities:
    """Judges one file's codes, by their heading and by which of them are usual there."""

    def __init__(self, good: Sequence[float] | None) -> None:
        self._given = good
        self._seen: Counter[float] = Counter()

    def see(self, codes: Floats) -> None:
        found, counts = np.unique(codes[np.isfinite(codes) & (codes >= 0)], return_counts=True)
        if len(self._seen) < 10_000:
            self._seen.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))

    def are_bad(self, codes: Floats, name: str) -> Bools:
        word, good = split_name(name)[1], self._given
        if good is None and word in terms.CONFIDENCE:
            return np.asarray(codes <= (0.5 if max(self._seen, default=0) <= 1 else 50))
        opc_da = any(code == 128 or 192 <= code < 256 for code in self._seen)
        if good is None and self._seen and not opc_da and not word.startswith(("valid", "gult")):
            usual = self._seen.most_common(1)[0][0]
            good = [usual] if usual in (0, 1, 3) else None
        if not opc_da and any(code >= 2**30 for code in self._seen) and self._given is None:
            word, good = "statuscode", None
        found, places = np.unique(codes, return_inverse=True)
        return ~np.array([is_good(code, word, good) for code in found], bool)[places]
