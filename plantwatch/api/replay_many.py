"""Many replays at once."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from os.path import commonpath
from pathlib import Path
from typing import Any

from monitor.core.errors import InputError
from plantwatch.api.arguments import PathLike, Progress, data_paths
from plantwatch.api.replay import Replay, replay
from replay.parallel import run_jobs


def replay_many(
    streams: Sequence[PathLike | Sequence[PathLike]],
    plants: Sequence[PathLike] = (),
    model: PathLike | None = None,
    *,
    output: PathLike,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Replay]:
    """Replay each stream of data with each plant file, into a folder of its own under `output`.

    The work goes to local processes, or to the Dask `scheduler` at an address, whose workers must
    see the same paths. `options` are those of `replay`. A replay that fails on bad input does not
    stop the others: its summary holds "error".
    """
    data = [[path.resolve() for path in data_paths(stream)] for stream in streams]
    units = [Path(plant).resolve() for plant in plants]
    if options.get("inspections"):
        options["inspections"] = Path(options["inspections"]).resolve()
    fitted = Path(model).resolve() if model else None
    named: list[tuple[Path | None, str]] = list(zip(units, _folder_names(units), strict=True))
    jobs = [
        partial(_replay, stream, plant, fitted, Path(output).resolve() / unit / name, options)
        for (plant, unit), (stream, name) in product(
            named or [(None, "")],
            zip(data, _folder_names([stream[0] for stream in data]), strict=True),
        )
    ]
    results = []
    for result in run_jobs(jobs, workers, scheduler):
        results.append(result)
        if progress:
            progress(len(results) / len(jobs))
    return results


def _replay(
    data: list[Path], plant: Path | None, model: Path | None, folder: Path, options: dict[str, Any]
) -> Replay:
    try:
        return replay(data, plant, model, output=folder, **options)
    except InputError as error:
        return Replay(folder, {"error": str(error)})


def _folder_names(paths: Sequence[Path]) -> list[str]:
    """Name each path by as much of it as tells it from the others; a lone one needs no name."""
    if len(paths) < 2:
        return [""] * len(paths)
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice.")
    root = commonpath(paths)
    short = [str(path.relative_to(root).with_suffix("")) for path in paths]
    return short if len(set(short)) == len(short) else [str(p.relative_to(root)) for p in paths]
