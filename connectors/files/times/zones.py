"""The zone that a file states, and local times as UTC."""

import re
from functools import cache
from zoneinfo import available_timezones

import numpy as np

from connectors.files.counts import RowCounts
from connectors.readings.timestamps import DAY, ZONES, zone_offsets
from monitor.core.arrays import Bools, Ints
from monitor.core.times import SECOND, iso

_QUARTER = 900 * SECOND  # clocks change only at a quarter of an hour
# As Windows and people call them. Windows says "Standard Time" of a zone that has summer time too.
_REGIONS = {
    r"\be(astern)? ?(standard |daylight )?time|\best ?/ ?edt|^et$|^eastern$": "America/New_York",
    r"(^|\) |\b(are|in) )central (standard |daylight )?time|\bcst ?/ ?cdt": "America/Chicago",
    r"(^|\) |\b(are|in) )mountain (standard |daylight )?time|\bmst ?/ ?mdt": "America/Denver",
    r"\bpacific (standard |daylight )?time|\bpst ?/ ?pdt": "America/Los_Angeles",
    r"(w\.|central) europe|romance|mitteleurop|\bcet ?/ ?cest|\bmez ?/ ?mesz": "Europe/Berlin",
    r"\bgmt (standard|daylight) time|\bgmt ?/ ?bst": "Europe/London",
    r"\baus eastern|\baest ?/ ?aedt": "Australia/Sydney",
    r"\bchina standard|beijing|北京": "Asia/Shanghai",
    r"\bindia standard": "Asia/Kolkata",
    r"\b(tokyo|japan) standard": "Asia/Tokyo",
}
_OFFSET = r"([+-]) ?(\d\d?)(?::?([0-5]\d)|[.,](\d+))?(?!\d)"


@cache
def _cities() -> dict[str, str]:
    zones = sorted(name for name in available_timezones() if re.match(r"(?!Etc)[A-Z]\w+/", name))
    cities = {name.rpartition("/")[2].replace("_", " ").lower(): name for name in zones}
    return cities | {name.lower(): name for name in zones}


def parse_zone(text: str, *, sure: bool = False) -> str | int | None:
    """Find a zone's name or an offset in a text. If it is `sure` to be one, a number will do.

    >>> parse_zone("Date Time, GMT-05:00") // SECOND, parse_zone("(UTC+01:00) Amsterdam, Berlin")
    (-18000, 'Europe/Amsterdam')
    """
    capitals = re.findall(
        "(?<![A-Z])[A-Z]+(?![a-z])", text[:200]
    )  # WEST is a zone, and West is none
    text = re.sub(r"(?<=[a-z])(?=UTC|GMT)", " ", text[:200]).strip().lower().replace("−", "-")
    places = re.findall(r"[a-z]{2,}/[a-z_/-]{4,}", text)
    if listed := re.search(r"\((?:utc|gmt)[^)]*\) *(\w.*)", text):
        places += listed[1].split(", ")
    if found := next((_cities()[place] for place in places if place in _cities()), None):
        return found
    for pattern, name in reversed(_REGIONS.items()):
        if re.search(pattern, text):
            return name
    before = r"(?:utc|gmt) ?|\(|^" if sure else r"(?:utc|gmt) ?|[(\[ ](?=.\d\d:\d\d)"
    if (offset := re.search(f"(?:{before}){_OFFSET}", text)) and int(offset[2]) <= 14:
        hours = float(f"{offset[2]}.{offset[4] or 0}") + int(offset[3] or 0) / 60
        return round(float(f"{offset[1]}3600") * hours) * SECOND
    if sure and re.fullmatch(r"[+-]?\d{1,5}(\.\d+)?", text):
        size = abs(number := float(text))
        return round(number * (3600 if size <= 14 else 60 if size <= 840 else 1)) * SECOND
    if re.search(r"(utc|gmt) ?0?[1-9]", text):  # ahead or behind?
        return None
    plain = "[a-z]+" if sure else "utc|gmt|(?<=_)(?!west|wet|est)[a-z]{3,4}$"
    found_words = [*map(str.lower, capitals), *re.findall(plain, text)]
    known = [ZONES[word] for word in found_words if word in ZONES]
    return known[0] * 3600 * SECOND if known else None


class Zone:
    """Turns local times into UTC. The repeated hour of autumn is told by the order of the rows."""

    def __init__(self, name: str, row_counts: RowCounts) -> None:
        self._name, self._row_counts = name, row_counts
        self._hours: dict[int, tuple[int, bool]] = {}  # by series: the latest time, and its fold

    def _offsets(self, times: Ints, local: Bools) -> Ints:
        quarters, codes = np.unique(times // _QUARTER, return_inverse=True)
        offsets = np.array([zone_offsets(int(q) * _QUARTER, self._name) for q in quarters])
        return np.asarray(offsets[codes].T * local)

    def repeated(self, times: Ints, local: Bools) -> Bools:
        """Say which times the clocks show twice."""
        if self._name == "UTC" or not local.any():
            return np.zeros(len(times), bool)
        before, after = self._offsets(times, local)
        return np.asarray(before > after)

    def to_utc(self, times: Ints, local: Bools, series: Ints | None = None) -> Ints:
        if self._name == "UTC" or not local.any():
            return times
        before, after = self._offsets(times, local)
        result: Ints = times - before
        if len(skipped := np.flatnonzero(before < after)):
            self._row_counts.remark("skipped_hour", len(skipped), iso(times[skipped[0]])[:-1])
        for row in np.flatnonzero(before > after):
            key, time = 0 if series is None else int(series[row]), int(times[row])
            latest, fold = self._hours.get(key, (time - DAY, False))
            if abs(time - latest) >= DAY:
                fold = False
            else:  # hourly data repeats the very same time
                fold = fold or time < latest or (time == latest and time % (4 * _QUARTER) == 0)
            self._hours[key] = time, fold
            result[row] = time - (after[row] if fold else before[row])
        return result
