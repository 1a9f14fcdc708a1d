"""`replay`: the pipeline over files."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

from connectors.accounting import FORMATS, write_accounting_table
from connectors.files import Table, open_table
from connectors.files.inspections import read_inspections
from connectors.plantfile import read_plant
from monitor.core.actions import Inspection
from monitor.core.errors import InputError, blaming, listing, suggest
from monitor.core.samples import fold, locate
from monitor.core.times import format_duration
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.stages.balances.accounting import accounting_table
from plantwatch.api.arguments import (
    PathLike,
    Progress,
    chosen_blocks,
    chosen_model,
    completed,
    data_paths,
    with_reading,
)
from replay.outputs import Tally, recording, write_summary
from replay.playback import play
from replay.scoring import Scorer
from replay.selection import Selection
from replay.sentences import LITTLE, percent

_REPORT = "report.html"


@dataclass(frozen=True)
class Replay:
    """A finished replay."""

    folder: Path
    summary: dict[str, Any]

    @property
    def report(self) -> Path | None:
        """The report, if one was written."""
        return path if (path := self.folder / _REPORT).is_file() else None

    def events(self) -> Iterator[dict[str, Any]]:
        with (self.folder / "events.jsonl").open(encoding="utf-8") as lines:
            yield from map(json.loads, lines)


def replay(
    data: PathLike | Sequence[PathLike],
    plant: PathLike | None = None,
    model: Model | PathLike | None = None,
    *,
    output: PathLike,
    rows: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    inspections: PathLike | None = None,
    labels: str | None = None,
    reading: Mapping[str, Any] | None = None,
    report: bool = True,
    expected: bool = False,
    progress: Progress | None = None,
) -> Replay:
    """Run the pipeline over files, and write the results into the folder `output`.

    `labels` names a column that is 0 in normal operation, to score the replay against. With
    `expected`, `samples.parquet` also has each tag's expected value and band.
    """
    file = read_plant(Path(plant)) if plant else None
    with blaming(file.path if file else None):
        paths = data_paths(data)
        model = chosen_model(model, file)
        given = file.plant if file else None
        unit = model.settle(given) if model else given or Plant(name=paths[0].stem)
        unit = with_reading(unit, reading)
        table = open_table(paths, _ignoring(unit, labels, ignore=False))
        pipeline = Pipeline(
            completed(_ignoring(unit, labels, ignore=True), table),
            model,
            timed=table.timed,
        )
    unit = pipeline.plant
    locate(unit.inputs, table.tags, pipeline.optional_tags)  # fail before anything is written
    column = _label_column(labels, table, unit) if labels else None
    checks = read_inspections(Path(inspections), unit) if inspections else []
    chosen = chosen_blocks(table, Selection.parse(rows, since, until, unit.timezone), progress)
    pipeline.count, first = next(chosen)
    folder = _folder(output)
    tally, scorer = Tally(), Scorer(unit.sample_period)
    played = play(pipeline, chain([first], (block for _, block in chosen)), checks)
    (folder / _REPORT).unlink(missing_ok=True)  # it would tell of an earlier replay
    page = None
    if report:
        from replay.report.replay import ReplayReport

        page = ReplayReport(pipeline)
    with recording(
        pipeline.columns, folder, pipeline.expectations.tags if expected else ()
    ) as record:
        for block, outcome in played:
            record(outcome)
            tally.add(outcome)
            if page:
                page.add(outcome)
            if column is not None:
                scorer.add(outcome, block.values[:, column])
    summary = {"unit": unit.name, "timezone": unit.timezone, **tally.summary()}
    summary |= {"stages": pipeline.summary(), "input": table.summary()}
    summary["judged"] = _judged(summary, process=pipeline.process is not None)
    summary["warnings"] = _warnings(summary, unit, table, checks, pipeline.last_time or 0)
    summary["warnings"] += pipeline.cautions()
    _write_accounts(summary, unit, folder)
    if labels:
        summary["scores"] = scorer.summary()
    write_summary(summary, folder)
    if page:
        page.write(folder / _REPORT, summary)
    return Replay(folder, summary)


def _judged(summary: Mapping[str, Any], *, process: bool) -> float | None:
    """Return the share of the replay that the process stages judged, or else the balances."""
    if process:
        return float(1 - summary["unknown"] / summary["samples"])
    tested = [stage["tested"] or 0.0 for stage in summary["stages"].values() if "tested" in stage]
    return max(tested, default=None)


def _write_accounts(summary: dict[str, Any], plant: Plant, folder: Path) -> None:
    """Move the accounting table out of the summary, into files of its own."""
    shifts = summary["stages"].get("reconcile", {}).pop("accounts", [])
    rows = list(accounting_table(shifts, plant.timezone)) if summary["input"]["timed"] else []
    for path in (folder / f"accounts.{ending}" for ending in FORMATS):
        if rows:
            write_accounting_table(rows, path)
        else:
            path.unlink(missing_ok=True)


def _ignoring(plant: Plant, labels: str | None, *, ignore: bool) -> Plant:
    """The labels must be read, even if `fit` ignored them, and must never become a tag."""
    if not labels:
        return plant
    others = [name for name in plant.input.ignore if fold(name) != fold(labels)]
    return with_reading(
        plant, {"ignore": [*others, labels] if ignore and not plant.tags else others}
    )


def _label_column(labels: str, table: Table, plant: Plant) -> int:
    if fold(labels) in map(fold, plant.inputs):
        raise InputError(
            f"The labels {labels!r} are among the watched tags, which would spoil the scores. "
            f"Fit again with --ignore {labels}."
        )
    if fold(labels) not in map(fold, table.tags):
        others = [name for name in (*table.tags, *plant.input.ignore) if name != labels]
        raise InputError(f"The data has no numeric column {labels!r}.{suggest(labels, others)}")
    return locate([labels], table.tags)[0]


def _folder(output: PathLike) -> Path:
    try:
        Path(output).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: Cannot make this folder: {error.strerror}.") from None
    return Path(output)


def _warnings(
    summary: Mapping[str, Any], plant: Plant, table: Table, checks: Sequence[Inspection], end: int
) -> list[str]:
    found = [f"The {name} stage failed: {why}" for name, why in summary["failed_stages"].items()]
    if summary["judged"] is not None and summary["judged"] < LITTLE:
        found.append(
            f"Only {percent(100 * summary['judged'])} of the samples could be judged. In the "
            "others the unit was stopped or in a mode with no model, or its tags had no values."
        )
    if table.period and not 0.67 < table.period / plant.period < 1.5:
        found.append(
            f"The data has a sample every {format_duration(table.period)}, but the sample period "
            f"is {format_duration(plant.period)}. Limits and delays hold only at that period."
        )
    balances = summary["stages"].get("reconcile") or summary["stages"].get("bayes") or {}
    if doubted := balances.get("standing_sigmas"):
        found.append(
            f"The readings of {listing(doubted)} are held, or scatter far less than their sigma. "
            "The balances take it for an error that stands still. Write a data sheet's figure as "
            "`accuracy`."
        )
    if late := sum(check.time > end for check in checks):
        found.append(f"{late} of the inspections come after the last sample, and were not applied.")
    return found
