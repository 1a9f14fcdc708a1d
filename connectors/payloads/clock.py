"""The times in messages."""

import re
from datetime import UTC, datetime, timedelta

from connectors.payloads.parts import RefusedError
from connectors.readings.timestamps import DAY, LATEST, epoch_unit, parse_time, zone_offsets
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.plant.inputs import DateOrder

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NULL = re.compile(r"$|(0001|1601)-01-01")  # OPC UA's least time, in its two encodings
_UNSET = re.compile(r"0$|1970-01-01.00:00:00|9999-12-31")
_IN_PARTS = (("timeInSeconds", "offsetInNanos"), ("seconds", "nanos"))  # SiteWise, protobuf


def is_null(stamp: object, *, inner: bool) -> bool:
    """Whether a time is left empty. One within a message that has a time is more readily so."""
    if stamp is None or (inner and stamp == 0):
        return True
    return isinstance(stamp, str) and bool(_NULL.match(stamp) or (inner and _UNSET.match(stamp)))


class Clock:
    """Reads the times in messages. Where one could be two, it is the nearer to `near`."""

    def __init__(self, plant: Plant) -> None:
        self._zone, self._order = plant.timezone, plant.input.date_order
        self.near = 0

    def read(self, stamp: object) -> int:
        if type(stamp) is int and 10**12 < stamp < 7 * 10**12:  # milliseconds, the usual case
            return stamp * 10**6
        time = None
        if isinstance(stamp, str):
            time = self._from_text(stamp)
        elif isinstance(stamp, int | float) and not isinstance(stamp, bool) and 0 <= stamp < 1e20:
            unit = epoch_unit(stamp)
            time = stamp * unit if isinstance(stamp, int) else round(stamp * (unit / 1000)) * 1000
        elif isinstance(stamp, dict):
            time = _from_parts(stamp)
        if time is None or time < -DAY:
            raise RefusedError("bad_time", f"{stamp!r:.60} is not a time.")
        if time >= LATEST:
            raise RefusedError("future", f"Its time, {stamp!r:.60}, is centuries ahead.")
        return time

    def _from_text(self, text: str) -> int | None:
        if re.fullmatch(r"\d{1,19}(\.\d{1,12})?", text):
            return self.read(float(text) if "." in text else int(text))
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            found = self._spelled(text)
        else:
            aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            found = (aware - _EPOCH) // _MICROSECOND * 1000, moment.tzinfo is None
        if found is None:
            return None
        time, local = found
        if not local or self._zone == "UTC" or not 0 <= time < LATEST:
            return time
        first, second = (time - offset for offset in zone_offsets(time, self._zone))
        # In the repeated hour, the first reading holds until the stream has passed it.
        return second if first < second and self.near - first > (second - first) / 4 else first

    def _spelled(self, text: str) -> tuple[int, bool] | None:
        orders: list[DateOrder] = [self._order] if self._order else ["dmy", "mdy"]
        if re.match(r"\d\d?\.", text):
            orders = orders[:1]  # nobody puts the month first between points
        found = {time for order in orders if (time := parse_time(text, order))}
        if len(found) > 1 and not (found := {t for t in found if abs(t[0] - self.near) < 7 * DAY}):
            raise RefusedError(
                "bad_time", f"In {text!r:.60}, day and month are ambiguous. Set input.date_order."
            )
        return min(found, default=None)


def _from_parts(stamp: dict[str, object]) -> int | None:
    for whole, fraction in _IN_PARTS:
        parts = str(stamp.get(whole)), str(stamp.get(fraction) or 0)
        if all(re.fullmatch("[0-9]{1,12}", part) for part in parts):
            return int(parts[0]) * SECOND + int(parts[1])
    return None
