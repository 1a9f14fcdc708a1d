"""The Tennessee Eastman benchmark."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from connectors.download import DownloadError, cache_folder, download
from monitor.core.arrays import Floats
from plantwatch.api.arguments import PathLike, Progress, check_report
from replay.studies.tep import compare
from replay.studies.tep_files import REPOSITORY, SHA256, SOURCE


def tep(
    folder: PathLike | None = None,
    *,
    normal: Sequence[PathLike] = (),
    source: str | None = None,
    report: PathLike | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Compare the published methods and the defaults on the Tennessee Eastman files in a folder.

    With no folder, the public files are fetched into the user's cache, from `source` if given.
    `report` names an HTML file in which to show the comparison.
    """
    check_report(report, normal)
    moved = progress or (lambda _: None)
    if folder is None:
        folder = cache_folder("tep")
        try:
            download(source or SOURCE, SHA256, folder, moved)
        except DownloadError as error:
            raise DownloadError(
                f"{error}\nIf this machine is offline, copy d00.dat and d00_te.dat to d21_te.dat "
                f"from {REPOSITORY} into a folder, and run: plantwatch tep FOLDER"
            ) from None
    scores: dict[int, Floats] = {}
    result = compare(Path(folder), [Path(path) for path in normal], moved, scores)
    if report:
        from replay.report.tep import write_tep_report

        write_tep_report(Path(report), result, scores)
    return result
