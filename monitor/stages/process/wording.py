"""A diagnosis in an operator's words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from monitor.core.arrays import rounded
from monitor.core.errors import listing
from monitor.core.samples import Samples
from monitor.core.times import clock_time, iso
from monitor.methods.multivariate.diagnosis import Suspect
from monitor.plant import Plant
from monitor.stages.verdicts import Finding


def describe(
    plant: Plant,
    recent: Samples,
    suspects: Sequence[Suspect],
    stages: Mapping[str, Mapping[str, Any]],
) -> Finding:
    """Word an upset at the last of the recent samples. `stages` holds what each stage adds."""
    tags = tuple(plant.inputs[suspect.column] for suspect in suspects)
    first, label = suspects[0], plant.label(tags[0])
    unit = f" {plant.tags[tags[0]].unit}".rstrip()
    if abs(first.departure) >= first.swing / 2:
        side = "above" if first.departure > 0 else "below"
        what = f"is {_amount(first.departure)}{unit} {side} expected"
    else:
        what = f"swings by {_amount(first.swing)}{unit} about its expected value"
    onset = clock_time(recent.times[-first.rows], recent.times[-1], plant.timezone)
    message = f"{label} {what} since {onset}{' or earlier' if first.rows == len(recent) else ''}."
    if tags[1:]:
        message += f" Also involved: {listing(map(plant.label, tags[1:3]))}."
    details = {
        "onset": iso(recent.times[-first.rows]),
        "expected_from": first.expected_from,
        "suspects": [
            {
                "tag": tag,
                "contribution": rounded(suspect.contribution),
                "departure": rounded(suspect.departure),
                "swing": rounded(suspect.swing),
                "unit": plant.tags[tag].unit,
                "onset": iso(recent.times[-suspect.rows]),
            }
            for tag, suspect in zip(tags, suspects, strict=True)
        ],
        **{name: extra for name, extra in stages.items() if extra},
    }
    return Finding("process", tags, message, details, tuple(stages))


def _amount(value: float) -> str:
    size = abs(value)
    if not 1e-5 < size < 1e9:
        return f"{size:.2g}"
    return np.format_float_positional(size, precision=2, fractional=False, trim="-")
