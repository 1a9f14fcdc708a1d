"""What is known of each tag as samples come: the record that the steps pass on to each other.

Values are scaled: the reading less the tag's centre, over its spread.
"""

from typing import Any, NamedTuple

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.expected.blocks import KEPT, TESTS, empty_blocks
from monitor.methods.expected.regression import MOST_PREDICTORS

NORMAL, PENDING, UPSET, LASTING = range(4)
"""A tag that is not normal is named: it predicts no other, and its own past is held."""

Record = Any
"""An entry of an array of `RECORD`."""
Records = Any

SETTINGS = [
    ("column", "i8"),
    ("centre", "f8"),
    ("scale", "f8"),
    ("least", "f8"),  # that the others can imply
    ("most", "f8"),
    ("usual_scatter", "f8"),
    ("band", "f8"),  # about the regression alone
    ("own_band", "f8"),  # about its own past
    ("usual_low", "f8"),  # the range of its residual in the history
    ("usual_high", "f8"),
    ("wanders", "i8"),  # the others say little of it
    ("own_past", "i8"),  # its own past is in its expected value: it wanders, or the unit adapts
    ("judged", "i8"),  # it is no condition
    ("margin", "f8"),  # how much further than its limits it must go to raise an alarm
]
"""From the model and the plant file."""

STATE = [
    # Expect
    ("reading", "f8"),
    ("spike", "f8"),  # in the reading of two samples before
    ("implied", "f8"),  # by the other tags
    ("scatter", "f8"),  # of that, as a multiple of the usual
    ("expected", "f8"),
    ("used", "i8"),  # a bit for each predictor that is in use
    ("short", "i8"),  # whether a predictor is not
    ("blind", "i8"),  # whether one has no value
    ("bridge", "f8"),  # keeps `implied` from jumping when a predictor drops out
    ("low", "f8"),  # the range of residuals that count as none
    ("high", "f8"),
    ("held", "f8"),  # the residual from before the onset
    # Test
    ("ratio", "f8"),  # the largest statistic over its limit
    ("test", "i8"),  # which found it
    ("time_scale", "i8"),  # at which it is followed
    ("swing_scale", "i8"),  # at which it swings, or -1
    ("onset", "i8"),  # the number of a sample before the departure began
    ("departure", "f8"),
    ("large", "f8"),  # the departure from which it is urgent
    ("faintest", "f8"),  # the limit that it went over
    ("size", "f8"),  # of its departure or its swing
    ("swings", "i8"),
    ("jumped", "i8"),  # whether it has just made a large step further away
    ("ordinary", "i8"),  # whether it wanders, and is within the range of its history
    ("back", "i8"),  # at its expected value: 1, 0, or -1 if that cannot be known
    # Decide
    ("state", "i8"),
    ("grade", "i8"),
    ("worse", "i8"),  # samples in a row that it was over its limit, or worse than was told
    ("better", "i8"),  # samples in a row that it was back
    ("smaller", "i8"),  # samples in a row that it was no longer large
    ("off_delay", "i8"),
    ("told_size", "f8"),
    ("told_swing", "i8"),
    ("told_at", "i8"),
    ("news", "i8"),
]
"""What changes with the samples, by the step that writes it."""

RECORD = np.dtype(SETTINGS + STATE, align=True)
COUNT, AGE, CHARTED, SPENT = range(4)
"""The samples so far; those since a break; those in a row with a chart over its limit; and whether
a tag's own tests have accounted for the cumulative sums, since those were last under theirs."""


class Tracks(NamedTuple):
    """All else that is remembered. The first axis of a table runs over the tags."""

    counts: Ints
    inputs: Floats
    """Each predictor's value, after its lag."""
    blocks: Floats
    ratios: Floats
    """Each test's statistic over its limit, at each time scale."""
    times: Floats
    """When each scale's blocks ended, in seconds."""

    @classmethod
    def fresh(cls, tags: int, scales: int) -> "Tracks":
        return cls(
            np.zeros(4, np.int64),
            np.zeros((tags, MOST_PREDICTORS)),
            empty_blocks(tags, scales),
            np.zeros((tags, len(TESTS), scales)),
            np.zeros((scales + 1, KEPT)),
        )
