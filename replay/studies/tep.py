"""The Tennessee Eastman benchmark, by the protocol of Tong, Yan and Ma (2013)."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from connectors.files import open_table
from monitor.core.arrays import Bools, Floats
from monitor.core.errors import InputError, listing
from monitor.core.samples import Samples
from monitor.core.times import DAY
from monitor.fitting import fit_model
from monitor.model import Model
from monitor.pipeline import Outcome, Pipeline
from monitor.plant import Plant
from replay.studies.tep_files import SHA256

TAGS = (*(f"XMEAS_{i}" for i in range(1, 23)), *(f"XMV_{i}" for i in range(1, 12)))
FAULTS = range(1, 22)
HARD_FAULTS = (3, 9, 15)  # they hardly show in the data, and the paper leaves them out
ONSET = 160
IN_A_ROW = 6

PLANT = Plant.parse({"name": "tep", "sample_period": "3min", "tags": {tag: {} for tag in TAGS}})
_AS_PUBLISHED = {"pca": {"limit": "published"}, "cpc": {"limit": "published"}}


def read_run(path: Path) -> Samples:
    return Samples.join(list(open_table([path], PLANT).blocks())).select(TAGS)


def compare(
    folder: Path,
    normal: Sequence[Path] = (),
    progress: Callable[[float], None] = lambda _: None,
    scores: dict[int, Floats] | None = None,
) -> dict[str, Any]:
    """Score the published methods and the defaults, all fitted on d00_te.dat.

    False alarms are measured on `normal`, or else on d00.dat and the rows before each fault.
    The defaults' process score in each fault's run is put into `scores`, if that is given.
    """
    if absent := [name for name in SHA256 if not (folder / name).is_file()]:
        raise InputError(
            f"{folder}: These Tennessee Eastman files are not here: {listing(absent, 4)}."
        )
    training = read_run(folder / "d00_te.dat")
    models = [
        fit_model(PLANT.changed(stages=_AS_PUBLISHED, robust=False), training),
        fit_model(PLANT, training),
    ]
    runs = {fault: read_run(folder / f"d{fault:02d}_te.dat") for fault in FAULTS}
    quiet = [read_run(path) for path in normal or [folder / "d00.dat"]]
    quiet += [] if normal else [run[:ONSET] for run in runs.values()]
    faulty = {}
    for fault, run in runs.items():
        progress(fault / len(runs))
        faulty[fault] = _flags(models, run)
    if scores is not None:
        row = Pipeline(models[1].plant, models[1]).columns.index("process.score")
        scores.update({fault: outcome.table[row] for fault, (_, outcome) in faulty.items()})
    calm = [_flags(models, run) for run in quiet]
    rows = sum(map(len, quiet))
    methods: dict[str, Any] = {}
    for method in calm[0][0]:
        after = {str(fault): flags[method][ONSET:] for fault, (flags, _) in faulty.items()}
        detection = {fault: 100 * float(flags.mean()) for fault, flags in after.items()}
        usual = [share for fault, share in detection.items() if int(fault) not in HARD_FAULTS]
        methods[method] = {
            "detection": detection,
            "mean_detection": float(np.mean(usual)),
            "delay": {fault: _delay(flags) for fault, flags in after.items()},
            "false_alarm": 100 * sum(int(flags[method].sum()) for flags, _ in calm) / rows,
        }
    alarms = sum(len(_raised(outcome, 0)) for _, outcome in calm)
    methods["default"] |= {
        "alarm": {
            str(fault): next(iter(_raised(o, ONSET)), None) for fault, (_, o) in faulty.items()
        },
        "false_alarms_per_day": alarms / (rows * PLANT.period / DAY),
    }
    return {"methods": methods, "normal_samples": rows}


def _flags(models: Sequence[Model], run: Samples) -> tuple[dict[str, Bools], Outcome]:
    published, default = (Pipeline(model.plant, model) for model in models)
    columns = dict(zip(published.columns, published.update(run).table, strict=True))
    outcome = default.update(run)
    flags = {
        "pca_t2": columns["pca.t2"] > columns["pca.t2_limit"],
        "pca_spe": columns["pca.spe"] > columns["pca.spe_limit"],
        "cpc": columns["cpc.t2"] > columns["cpc.limit"],
        "default": outcome.abnormal > 0,
    }
    return flags, outcome


def _delay(flags: Bools) -> int | None:
    """Count the samples before the first of six in a row."""
    starts = np.flatnonzero(np.convolve(flags, np.ones(IN_A_ROW), "valid") == IN_A_ROW)
    return int(starts[0]) if len(starts) else None


def _raised(outcome: Outcome, since: int) -> list[dict[str, Any]]:
    return [
        {"delay": event.sample - since, "tags": list(event.tags), "message": event.message}
        for event in outcome.events
        if event.kind == "raised"
        and event.category in ("process", "drift")
        and event.sample >= since
    ]
