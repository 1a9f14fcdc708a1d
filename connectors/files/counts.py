"""Counts of what was read, and of what could not be."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from monitor.core.errors import listing

_REMARKS = {
    "unreadable_time": "Left out {rows} with no readable time",
    "no_tag": "Left out {rows} with no tag",
    "malformed": "Left out {rows} that could not be read as a JSON object",
    "remark": "Left out {rows} of remarks",
    "total": "Left out {rows} of totals",
    "overlap": "Left out {rows} that an earlier file holds too",
    "superseded": "Left out {rows} for which the same tag has another at the same time",
    "short": "Took the last cells as missing in {rows} with too few",
    "repeated_time": "Kept {rows} with the same time as the row before",
    "backwards": "Kept {rows} where time steps back (for summer time, give --timezone)",
    "overlapping": "Kept {rows} that differ from an earlier file's rows of the same times",
    "reordered": "Moved {rows} into the order of time",
    "skipped_hour": "Read {rows} in the hour that the clocks skip as if they had not yet changed",
}
_MOST_WORDS = 20


class RowCounts:
    """Counts rows that were left out or are odd, and missing values by tag and cause."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.odd: Counter[str] = Counter()
        self.missing: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.first: dict[str, str] = {}
        """Where each kind of row was first met."""

    def skip(self, reason: str, count: int, where: str = "") -> None:
        if count:
            self.skipped[reason] += int(count)
            self.first.setdefault(reason, where)

    def remark(self, reason: str, count: int, where: str = "") -> None:
        if count:
            self.odd[reason] += int(count)
            self.first.setdefault(reason, where)

    def miss(self, tag: str, cause: str, count: int) -> None:
        if count:
            causes = self.missing[tag]
            known = cause in causes or len(causes) < _MOST_WORDS
            causes[cause if known else "other words"] += int(count)

    def notes(self) -> list[str]:
        notes = []
        for reason, count in (self.skipped + self.odd).items():
            if reason in _REMARKS:
                text = _REMARKS[reason].format(rows=f"{count:,} row{'s' * (count > 1)}")
                where = self.first[reason]
                notes.append(f"{text}. The first: {where}." if where else f"{text}.")
        worded = {
            tag: total
            for tag, causes in self.missing.items()
            if (total := causes.total() - causes["empty"] - causes["stale"])
        }
        if worded:
            tags = listing((f"{tag} ({count:,})" for tag, count in worded.items()), 6)
            notes.append(f"Took words, sentinels or bad quality as missing values in {tags}.")
        if stale := [tag for tag, causes in self.missing.items() if causes["stale"]]:
            notes.append(
                f"Readings of {listing(stale, 6)} grew too old to stand in for later samples. "
                "For a tag that reports seldom, set its max_age."
            )
        return notes

    def summary(self) -> dict[str, Any]:
        return {
            "skipped_rows": dict(self.skipped),
            "odd_rows": dict(self.odd),
            "missing": {tag: causes.total() for tag, causes in self.missing.items()},
            "missing_causes": {tag: dict(causes) for tag, causes in self.missing.items()},
        }


def place(path: Path, line: int, unit: str = "line") -> str:
    return f"{path}, {unit} {line}"
