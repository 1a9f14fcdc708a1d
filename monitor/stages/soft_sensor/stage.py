"""The stage that runs a soft sensor for each target."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from monitor.core.arrays import Floats, runs
from monitor.core.errors import SettingError, suggest
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.stages.base import Block, Reading, Report, Result, Stage
from monitor.stages.history import History
from monitor.stages.soft_sensor.learning import Learner
from monitor.stages.soft_sensor.sensor import QUANTITIES, Sensor
from monitor.stages.soft_sensor.settings import AT, SoftSensorSettings
from monitor.stages.verdicts import Delays, Explanation, Verdict

_FREE_AFTER_FIT = {"recursive", "memory", "confidence", "alarm_confidence"}


class SoftSensor(Stage[SoftSensorSettings]):
    """Predicts laboratory values from the fast tags, by Höskuldsson's H-principle.

    Lags and delays go by the samples' times, so a gap needs no `interrupt`, and a laboratory
    value still finds a sample that was taken before the gap.
    """

    settings_type = SoftSensorSettings

    def __init__(self, settings: SoftSensorSettings, plant: Plant) -> None:
        super().__init__(settings, plant)
        self.delays = Delays(plant.alarms.on_delay, plant.alarms.off_delay)
        for key, tags in (("target", settings.targets), ("inputs", settings.inputs or ())):
            for tag in tags if plant.tags else ():
                if tag not in plant.inputs:
                    hint = suggest(tag, plant.inputs) or (
                        " It must be a column of numbers in the data, and in [tags] if there is "
                        "such a table."
                    )
                    raise SettingError([*AT, key], f"There is no measured tag {tag!r}.{hint}")

    @property
    def needs_model(self) -> bool:
        return True

    @property
    def optional_tags(self) -> Sequence[str]:
        return self.settings.targets

    @property
    def quantities(self) -> Sequence[str]:
        targets = self.settings.targets
        suffixes = [f".{target}" for target in targets] if len(targets) > 1 else [""]
        return [f"{name}{suffix}" for suffix in suffixes for name in QUANTITIES]

    def fingerprint(self) -> Tree:
        return self.settings.model_dump(mode="json", exclude=_FREE_AFTER_FIT)

    def fit(self, history: History) -> Sequence[str]:
        learner = Learner(self.settings, self.plant, history)
        self.learned = learner.learned()
        return learner.warnings

    def start(self) -> None:
        self._sensors = [
            Sensor(target, self.settings, self.plant, self.learned)
            for target in self.settings.targets
        ]
        self._columns = self.quantities
        self.state = {sensor.target: sensor.fresh_state() for sensor in self._sensors}

    def update(self, block: Block) -> Result:
        made = [(s, *s.update(block, self.state[s.target])) for s in self._sensors]
        columns = (column for _, table, _ in made for column in table)
        reports = [
            Report(row, [r for s, t, found in made for r in s.readings(s.current(t, found, row))])
            for row in range(len(block.times) if block.live else 0)
        ]
        verdicts = self._verdicts(block, [found for _, _, found in made])
        return Result(dict(zip(self._columns, columns, strict=True)), verdicts, reports)

    def _verdicts(self, block: Block, found: Sequence[Floats]) -> list[Verdict]:
        findings: dict[str, Explanation] = {}
        flags = []
        for sensor, its in zip(self._sensors, found, strict=True):
            explainers = partial(sensor.has_left, its), partial(sensor.extrapolates, block, its)
            findings.update(zip(sensor.keys, explainers, strict=True))
            flags.append(sensor.abnormal(its))
        table, verdicts = np.concatenate(flags).T, []
        for start, stop in runs(table):
            states = dict(zip(findings, table[start].tolist(), strict=True))
            abnormal = {key: findings[key] for key, state in states.items() if state > 0}
            unknown = {key for key, state in states.items() if state < 0}
            verdicts.append(Verdict(start, abnormal, unknown, stop - start))
        return verdicts

    def readings(self) -> Iterable[Reading]:
        return [r for s in self._sensors for r in s.readings(self.state[s.target]["latest"])]

    def summary(self) -> Mapping[str, Any]:
        targets = {}
        for sensor in self._sensors:
            run = sensor.performance(self.state[sensor.target])
            report = self.learned["targets"][sensor.target]["report"]
            targets[sensor.target] = report | ({"run": run} if run["values"] else {})
        return {"targets": targets}
