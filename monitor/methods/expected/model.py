"""What is learned of the tags: their scaling, their regressions and their limits."""

from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.stored import Tree
from monitor.methods.expected.regression import Regressions

REACH = 3.0
"""The spreads beyond its usual range at which a tag can still be expected. A plant that moves
further is not normal, even if all of its relations hold."""


class Limits(NamedTuple):
    """Of one tag in its spreads, or of all tags along the first axis."""

    tests: Floats
    """For each test and `MOVE`, and each time scale; infinite if the history is too short."""
    scatter: Floats
    """The regression's usual standard deviation, at which the other figures hold."""
    bands: Floats
    """What normal readings keep within: about the regression, and about the tag's own past."""
    own_past: Bools
    """Whether the residual wanders, so that its recent past is part of the expected value."""
    usual: Floats
    """The range of the residual in the history."""
    normal: Floats
    """The range of residuals that count as none: 0 to 0, until someone accepts another."""


class Learned(NamedTuple):
    """Each table's first axis runs over the modelled tags."""

    columns: Ints
    centre: Floats
    scale: Floats
    peaks: Floats
    """The scaled readings' 1st and 99th percentiles."""
    offsets: dict[str, Floats]
    """What each mode adds to the centres, if there are several."""
    regressions: Regressions
    limits: Limits
    derived: bool = False
    """Whether it comes from a model of an earlier format, and not from a history."""

    @classmethod
    def opened(cls, tree: Tree) -> "Learned":
        parts = Regressions(**tree["regressions"]), Limits(**tree["limits"])
        return cls(**tree)._replace(regressions=parts[0], limits=parts[1])

    def stored(self) -> Tree:
        parts = {"regressions": self.regressions._asdict(), "limits": self.limits._asdict()}
        return self._asdict() | parts

    @property
    def reach(self) -> Floats:
        """The least and the most that the others can imply of each scaled tag."""
        return np.asarray(self.peaks + np.array([-REACH, REACH]))

    def predictors(self, j: int) -> list[int]:
        """Return the columns that predict a tag, the best first."""
        sources = self.regressions.sources[j]
        return list(dict.fromkeys(self.columns[sources[sources >= 0]].tolist()))
