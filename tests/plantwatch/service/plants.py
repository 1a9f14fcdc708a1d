"""A small plant for tests of the service, and stages that misbehave on request."""

import json
import os
import time
from functools import partial
from pathlib import Path

import numpy as np

from connectors.plantfile import read_model, read_plant, write_model
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.pipeline import Pipeline
from monitor.plant import Settings
from monitor.stages.base import Reading, Report, Result, Stage
from monitor.stages.verdicts import Finding, Verdict
from tests.programs import ROOT

START = 1_700_000_000
TAGS = ("F1", "F2", "T1")

PROBE = "[tags]\nF1 = {}\nF2 = {}\n[stages.probe]\n"
"""A unit that needs no model and no compiler, and so starts quickly."""


def write_plant(folder, broker, name="mixer", rest=PROBE, mqtt="", top="", file=None):
    url = getattr(broker, "url", broker)
    path = Path(folder) / f"{file or name}.toml"
    path.write_text(
        f'name = {json.dumps(name)}\nsample_period = "1s"\n{top}\n'
        f'[mqtt]\nurl = "{url}"\ntopics = ["in/{file or name}"]\n'
        f"{mqtt if 'silence' in mqtt else mqtt + chr(10) + 'silence = 3600'}\n{rest}"
    )
    return path


def rows(start, stop, **values):
    return [{"timestamp": START + i, "F1": 1.0, "F2": 2.0, **values} for i in range(start, stop)]


def stream(count, seed, upsets=()):
    """Three correlated tags. In each upset, given as (start, stop), T1 is far too high."""
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(size=(count, 1)) + 0.3 * rng.normal(size=(count, 3))
    for start, stop in upsets:
        values[start:stop, 2] += 5
    return Samples(TAGS, (START + np.arange(count)) * SECOND, values)


def messages(samples):
    return [
        {"timestamp": int(moment // SECOND), **dict(zip(samples.tags, row, strict=True))}
        for moment, row in zip(samples.times, samples.values.tolist(), strict=True)
    ]


def fit_plant(path, seed=0):
    file = read_plant(path)
    write_model(fit_model(file.plant, stream(1500, seed)), file.model_path)


def replayed(path, samples):
    """Return the events of an undisturbed replay."""
    file = read_plant(path)
    outcome = Pipeline(file.plant, read_model(file.model_path)).update(samples)
    return [json.loads(event.to_json()) for event in outcome.events]


def register_probe(folder):
    """Install `Probe` as a third party would, and return the environment that finds it."""
    info = Path(folder) / "probe-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: probe\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[plantwatch.stages]\nprobe = {__name__}:Probe\n")
    return os.pathsep.join([str(folder), str(ROOT)])


class ProbeSettings(Settings):
    limit: float = 100.0
    gate: str | None = None
    """While this file exists the stage is stuck, or with `slow` its slow work is."""
    slow: bool = False


class Probe(Stage[ProbeSettings]):
    """Alarms on a tag above the limit, fails on -1, and counts inspections."""

    settings_type = ProbeSettings
    quantities = ("first",)

    def start(self):
        self.state = {"inspections": 0, "latest": {}}

    def carry_over(self, state):
        self.state["inspections"] = state["inspections"]

    def inspect(self, inspection):
        self.state["inspections"] += 1
        return {}

    def update(self, block):
        if not self.settings.slow:
            _pass(self.settings.gate)
        if (block.values == -1).any():
            raise ArithmeticError("asked to fail")
        verdicts, reports = [], []
        for row, values in enumerate(block.values.tolist()):
            named = dict(zip(self.plant.inputs, values, strict=True))
            self.state["latest"] |= {tag: v for tag, v in named.items() if not np.isnan(v)}
            abnormal = {
                f"instrument:{tag}": Finding("instrument", (tag,), f"{tag} is too high.")
                for tag, value in named.items()
                if value > self.settings.limit
            }
            verdicts.append(Verdict(row, abnormal))
            work = partial(_slowly, self.settings.gate, values[0])
            reports.append(Report(row, work if self.settings.slow else self.readings()))
        return Result({"first": block.values[:, 0]}, verdicts, reports if block.live else ())

    def readings(self):
        latest = self.state["latest"].items()
        return [
            Reading("probe_inspections", self.state["inspections"], "Inspections."),
            *(Reading("probe_value", value, "The last value seen.", tag) for tag, value in latest),
        ]


def _pass(gate):
    while gate and Path(gate).exists():
        time.sleep(0.02)


def _slowly(gate, value):
    _pass(gate)
    if value == -2:
        os._exit(1)
    return [
        Reading("probe_slow", value, "From slow work."),
        Reading("probe_pid", os.getpid(), "Id."),
    ]
