"""`init`: a commented plant file from an export, a broker or an OPC UA server."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from monitor.core.errors import InputError
from monitor.plant import Plant
from plantwatch.api.arguments import PathLike, Progress, address_in, listening_time, with_reading
from plantwatch.api.init.export import from_export


def init(
    data: PathLike | Sequence[PathLike],
    *,
    output: PathLike,
    overwrite: bool = False,
    reading: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    connection: Mapping[str, Any] | None = None,
    listen_for: str | float | None = None,
    split: bool = False,
) -> dict[str, Any]:
    """Write a commented plant file with the tags and period of the data, and return a summary.

    In place of files, `data` may be the URL of a broker or an OPC UA server, which is watched for
    the time `listen_for`. `connection` then holds further keys of [mqtt] or [opcua], and `split`
    writes a plant file for each device.
    """
    target = Path(output)
    unit = with_reading(Plant(name=target.stem or "unit"), reading)
    given = {name: value for name, value in (connection or {}).items() if value}
    if url := address_in(data):
        from plantwatch.api.init.discovery import discover

        seconds = listening_time(listen_for)
        return discover(url, target, unit, given, seconds, progress, split=split, force=overwrite)
    if given or split or listen_for is not None:
        raise InputError("Options for a broker or a server need its address, in place of files.")
    return from_export(data, target, unit, progress, force=overwrite)
