"""What a unit publishes beside its events: stages' readings, and on request its statistics."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from connectors.plantfile import PlantFile
from monitor.alarms.events import as_json
from monitor.core.times import iso
from monitor.pipeline import Outcome, Pipeline
from monitor.stages.base import Reading
from plantwatch.service.units.background import Work


class Reports:
    """The messages that some outcomes give, and the slow work that they ask for."""

    def __init__(self) -> None:
        self.messages: list[tuple[str, bytes]] = []
        self.slow: dict[str, tuple[int, Work]] = {}
        """For each stage the newest work, with its sample's time."""

    def add(self, outcome: Outcome, pipeline: Pipeline, file: PlantFile) -> None:
        for stage, time, report in outcome.reports:
            if callable(report.readings):
                self.slow[stage] = time, report.readings
            else:
                self.messages.append(readings_message(file, stage, time, report.readings))
        # An outcome from before a model was learned has other columns, and no statistics.
        if file.mqtt and file.mqtt.statistics and len(outcome.table) == len(pipeline.columns):
            rows = zip(outcome.samples.times, outcome.abnormal, outcome.table.T, strict=True)
            for time, abnormal, row in rows:
                values = dict(zip(pipeline.columns, row.tolist(), strict=True))
                verdict = None if np.isnan(abnormal) else bool(abnormal)
                fields = {"abnormal": verdict, "values": values}
                self.messages.append(_message(file, "statistics", time, fields))


def readings_message(
    file: PlantFile, stage: str, time: int, readings: Sequence[Reading]
) -> tuple[str, bytes]:
    fields: dict[str, Any] = {"values": {}, "tags": {}}
    for reading in readings:
        place = fields["tags"].setdefault(reading.tag, {}) if reading.tag else fields["values"]
        place[reading.name] = reading.value
    return _message(file, stage, time, fields)


def _message(file: PlantFile, leaf: str, time: int, fields: dict[str, Any]) -> tuple[str, bytes]:
    payload = {"timestamp": iso(time), "unit": file.plant.name, **as_json(fields)}
    return file.topic(leaf), json.dumps(payload).encode()
