"""An alarm's tags and their figures, in an operator's words and as JSON."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import rounded
from monitor.core.errors import listing
from monitor.core.times import DAY, SECOND, iso
from monitor.plant import Plant
from monitor.stages.process.figures import SWING, TREND, Figures, forecast

MOST_SUSPECTS = 5

# Why an alarm ends. The alarm manager adds "after" and how long it stood.
EXPLAINED = "Put down to an instrument that is faulty or out of service"
AGED = "Cleared by age, as a small change in a tag that the others say little of,"
GROWN = "Taken over by the process alarm"
SHRUNK = "No longer large, and goes on as a drift notice,"
PASSED_ON = "Goes on as the notice of another tag"


class Suspect(NamedTuple):
    """A tag's figures, with what the model and its earlier alarms add."""

    figures: Figures
    expected_from: str
    """"others", "recent" for its own past, or "mean"."""
    peaks: tuple[float, float]
    """Its 1st and 99th percentiles in the history."""
    times: int
    """How often it has come of late."""
    first: int


def describe(
    plant: Plant, suspects: Sequence[Suspect], tags: Sequence[str], now: int
) -> tuple[str, dict[str, Any]]:
    """Return an alarm's message and details. The suspects are the first few of its tags."""
    entries = [_entry(plant, suspect, now) for suspect in suspects]
    first, entry = suspects[0], entries[0]
    sentences = [_values(plant, first.figures), _pattern(plant, first.figures, now)]
    if reached := _reached(plant, first, now):
        sentences.append(_outlook(plant, first.figures, *reached, now))
    if first.times > 1:
        sentences.append(
            f"It has come {first.times:,} times since {plant.moment(first.first, now)}."
        )
    if others := [plant.label(tag) for tag in tags[1:]]:
        sentences.append(f"Also involved: {listing(others, 3)}.")
    side = "up" if first.figures.departure > 0 else "down"
    details = {key: entry[key] for key in ("onset", "expected_from", "departure", "swing", "unit")}
    details |= {"direction": "unsteady" if entry["pattern"] == SWING else side}
    return " ".join(sentences), details | {"occurrences": first.times, "suspects": entries}


def _entry(plant: Plant, suspect: Suspect, now: int) -> dict[str, Any]:
    figures, tag = suspect.figures, plant.inputs[suspect.figures.column]
    entry: dict[str, Any] = {
        "tag": tag,
        "value": rounded(figures.value, 9),
        "expected": rounded(figures.expected, 9),
        "departure": rounded(figures.departure),
        "swing": rounded(figures.swing),
        "pattern": figures.pattern,
        "unit": plant.units[tag],
        "onset": iso(figures.onset),
        "expected_from": suspect.expected_from,
        "contribution": rounded(figures.ratio**2),
    }
    if figures.pattern == TREND:
        entry["rate_per_day"] = rounded(figures.rate, 4)
    if reached := _reached(plant, suspect, now):
        likely, soonest, latest = map(iso, reached[1])
        entry |= {"reaches_limit": likely, "reaches_limit_between": [soonest, latest]}
    return entry


def _reached(plant: Plant, suspect: Suspect, now: int) -> tuple[float, list[int]] | None:
    """Return the engineering limit that a trend is heading for, and when it gets there."""
    figures = suspect.figures
    tag, rising = plant.tags[plant.inputs[figures.column]], figures.rate > 0
    limit = tag.high_limit if rising else tag.low_limit
    if figures.pattern != TREND or limit is None:
        return None
    times = forecast(figures, suspect.peaks[rising], limit, now)
    return (limit, times) if times else None


def _unit(plant: Plant, figures: Figures) -> str:
    return f" {plant.units[plant.inputs[figures.column]]}".rstrip()


def _values(plant: Plant, figures: Figures) -> str:
    label, unit = plant.label(plant.inputs[figures.column]), _unit(plant, figures)
    size = max(abs(figures.departure), figures.swing)
    expected = f"{reading(figures.expected, size)}{unit} is expected."
    if math.isnan(figures.value):
        return f"{label} has no usable value now; {expected}"
    return f"{label} is {reading(figures.value, size)}{unit}; {expected}"


def _pattern(plant: Plant, figures: Figures, now: int) -> str:
    unit, since = _unit(plant, figures), plant.moment(figures.onset, now)
    if figures.pattern == SWING:
        return f"It has been swinging by about ±{amount(figures.swing)}{unit} since {since}."
    away = (
        f"about {amount(figures.departure)}{unit} {'above' if figures.departure > 0 else 'below'}"
    )
    lead = "On average it is" if figures.averaged else "It is"
    lead = "At its last value it was" if math.isnan(figures.value) else lead
    if figures.pattern != TREND:
        return f"{lead} {away} expected, and has been off since {since}."
    lasted = (now - figures.onset) / SECOND
    spans = ((DAY, "a day"), (3600.0, "an hour"), (60.0, "a minute"))
    seconds, words = next((one for one in spans if 2 * lasted >= one[0]), spans[-1])
    if not plant.sample_period:
        seconds, words = 100.0, "in 100 rows"
    way = "rising" if figures.rate > 0 else "falling"
    pace = f"{amount(figures.rate * seconds / DAY)}{unit} {words}"
    return f"{lead} {away} expected, and has been {way} by {pace} since {since}."


def _outlook(plant: Plant, figures: Figures, limit: float, times: Sequence[int], now: int) -> str:
    peaks = "peaks" if figures.rate > 0 else "lows"
    target = f"the limit of {limit:g}{_unit(plant, figures)}"
    if times[0] <= now:
        return f"Its usual {peaks} have reached {target}."
    likely, soonest, latest = (plant.moment(time, now) for time in times)
    doubt = f"between {soonest} and {latest}"
    return f"At this rate its usual {peaks} reach {target} at {likely} ({doubt})."


def amount(value: float) -> str:
    """Write a size to two digits.

    >>> amount(-0.8049), amount(1540), amount(3e12)
    ('0.8', '1500', '3e+12')
    """
    size = abs(value)
    if not 1e-5 < size < 1e9:
        return f"{size:.2g}"
    return np.format_float_positional(size, precision=2, fractional=False, trim="-")


def reading(value: float, departure: float) -> str:
    """Write a value with enough digits to show a departure from it, and at least three.

    >>> reading(120.4371, 0.031), reading(1540.2, 1500), reading(-0.00001, 15)
    ('120.437', '1,540', '0')
    """
    if not (1e-5 < departure < 1e12 and abs(value) < 1e12):
        return f"{value:.6g}"
    decimals = max(1 - math.floor(math.log10(departure)), 1 if 1 <= abs(value) < 100 else 0)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"
