"""What `fit` tells the user about the process models."""

from collections.abc import Iterator, Mapping

import numpy as np

from monitor.core.arrays import Ints, rounded
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import DAY, format_duration, iso
from monitor.methods.multivariate.screening import Upset
from monitor.plant import Plant
from monitor.stages.operation import mode_label
from monitor.stages.process.training import Training

_EXCEEDANCES = 5  # held-out rows over the limit that it takes to know a rate
_CORRELATION_TIMES = 10
_ERRATIC = 10.0  # times the tolerance of a steady tag


def summarise(
    plant: Plant, trainings: Mapping[str, Training], numbers: Ints, summary: Tree
) -> None:
    """Add to a fit's summary what was left out, the false alarms to expect, and warnings."""
    for mode, training in trainings.items():
        lead = f"In mode {mode_label(plant, mode)}: " if mode else ""
        summary["left_out"] += [_period(training, upset, numbers) for upset in training.upsets]
        summary["warnings"] += [lead + text for text in _warnings(plant, training)]
    summary["left_out"].sort(key=lambda period: period["row"])
    if plant.mode:
        summary["modes"] = {
            mode_label(plant, m): t.history.baseline.rows for m, t in trainings.items()
        }
    summary["reference"] = {
        mode_label(plant, mode): _trust(plant, training) for mode, training in trainings.items()
    }
    if rows := sum(training.held_out for training in trainings.values()):
        summary["expected"] = expectation(
            plant,
            rows,
            sum(training.abnormal for training in trainings.values()),
            0,  # a chart raises an alarm only above all that these rows sustained
        ) | {"enough_history": not any(_shortfall(plant, t) for t in trainings.values())}


def expectation(plant: Plant, rows: int, abnormal: int, alarms: int) -> Tree:
    """Say what to expect in service, from what some held-out rows gave."""
    days = rows * plant.sample_period / DAY if plant.sample_period else np.nan
    return {
        "held_out_rows": rows,
        "false_alarm_rate": abnormal / rows,
        "alarms": alarms,
        "alarms_per_day": rounded(alarms / days),
        # The upper end of a Poisson count's 95% interval, after Wilson and Hilferty.
        "alarms_per_day_at_most": rounded(
            (alarms + 1) * (1 - 1 / (9 * alarms + 9) + 0.548 / np.sqrt(alarms + 1)) ** 3 / days
        ),
    }


def _trust(plant: Plant, training: Training) -> Tree:
    found, stages = training.learned["trust"], list(training.learned["stages"])
    wandering, votes = [plant.inputs[j] for j in found["wandering"]], found["votes"]
    if found["trusted"] and plant.stages is not None:
        message = ""
    else:
        steady = "This plant is steady: each part of the history agrees with the rest."
        message = steady if found["trusted"] else f"This plant moves: {found['moving']}."
        if votes:
            message += f" Beside each tag's own tests, these can raise alarms: {listing(votes)}."
        if votes and wandering:
            message += f" They leave out the tags that wander: {listing(wandering, 6)}."
        if silent := [name for name in stages if name not in votes]:
            message += f" No limit would hold here for {listing(silent)}, which raise none."
    return {
        "trusted": found["trusted"],
        "votes": votes,
        "why": found["moving"],
        "wandering": wandering,
        "message": message,
    }


def _period(training: Training, upset: Upset, numbers: Ints) -> Tree:
    times, rows = training.history.times, upset.stop - upset.start
    return {
        "kind": "spike" if rows < 3 else "shutdown" if upset.share > 0.5 else "upset",
        "from": iso(times[upset.start]),
        "until": iso(times[upset.stop - 1]),
        "row": int(numbers[upset.start]),
        "rows": int(numbers[upset.stop - 1] - numbers[upset.start]) + 1,
        "tags": [training.history.tags[column] for column in upset.columns],
    }


def _shortfall(plant: Plant, training: Training) -> int:
    """Return the rows that the history should have, if it has fewer."""
    baseline = training.history.baseline
    needed = max(
        _EXCEEDANCES / plant.false_alarm_rate,
        _CORRELATION_TIMES * training.correlation_time,
        10 * len(baseline.columns),
    )
    return int(float(f"{needed:.2g}")) if baseline.rows < 0.95 * needed else 0


def _warnings(plant: Plant, training: Training) -> Iterator[str]:
    yield from training.warnings
    history = training.history
    unused = history.watched.copy()
    unused[history.baseline.columns] = False
    low, high = np.fmin.reduce(history.values), np.fmax.reduce(history.values)
    constant = np.isclose(low, high, rtol=1e-9, atol=0)
    for chosen, why in ((unused & constant, "constant"), (unused & ~constant, "mostly missing")):
        if tags := [history.tags[j] for j in np.flatnonzero(chosen)]:
            yield f"The process stages leave out tags that are {why} here: {listing(tags)}."
    found = training.learned["trust"]
    if found["moving"] and found["trusted"] and training.learned["stages"]:
        tolerance = history.rough.tolerance if history.rough else np.ones(0)
        worst = [history.tags[j] for j in np.argsort(-tolerance) if tolerance[j] > _ERRATIC]
        yield (
            f"This history is rough: {found['moving']}. The stages in [stages] hold the plant "
            "against a fixed reference, so only large faults will show"
            + (f", least of all in {listing(worst, 6)}" if worst else "")
            + ". Without [stages], `fit` chooses what suits a plant that moves."
        )
    if training.held_out and (needed := _shortfall(plant, training)):
        span = f" ({format_duration(needed * plant.period)})" if plant.sample_period else ""
        yield (
            f"The history is too short to know the false alarm rate, which may be well above "
            f"{plant.false_alarm_rate * 100:g}%. It has {history.baseline.rows:,} usable rows; "
            f"give it {needed:,}{span} or more."
        )
