"""Inspections from a file."""

import csv
from datetime import datetime
from pathlib import Path

from monitor.alarms.actions import Inspection
from monitor.plant import Plant
from monitor.times import to_nanoseconds


def read_inspections(path: Path, plant: Plant) -> list[Inspection]:
    """Read a table with the columns time, tag and result (failed or ok), in the order of time."""
    with path.open(newline="") as file:
        found = [
            Inspection(
                to_nanoseconds(datetime.fromisoformat(row["time"])),
                row["tag"],
                row["result"] == "failed",
            )
            for row in csv.DictReader(file)
        ]
    return sorted(found, key=lambda inspection: inspection.time)
