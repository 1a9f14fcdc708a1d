"""How the units of one process share its threads and its time."""

from plantwatch.service.units.batches import Batches

WRITERS = 4  # they mostly wait for the disk, which commits their writes together


class Pacing:
    """The more units there are, the more of their work is done in one go."""

    def __init__(self) -> None:
        self.writing, self.judging = Batches(WRITERS), Batches(1)
        self.refresh = 0.0
        """The seconds between two snapshots of a unit, unless it has events."""
        self.postponement = 0.0
        """The most seconds by which a unit puts off a checkpoint that only time has made due."""
        self.share_among(1)

    def share_among(self, units: int) -> None:
        self.writing.gather = self.judging.gather = min(0.05, (units - 1) / 4000)
        self.refresh = min(5.0, max(0.1, units / 50))
        self.postponement = min(480.0, (units - 1) / 2)
