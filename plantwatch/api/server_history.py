"""An OPC UA server's history, as the samples to fit on."""

from pathlib import Path
from typing import Any

import numpy as np

from connectors.discovery.signals import Signal, usual_period
from connectors.opcua.settings import SCHEME, OpcUaSettings, require_library
from connectors.payloads.names import Names
from connectors.plantfile import PlantFile
from connectors.readings.assembler import NEVER
from connectors.readings.values import HUGE
from connectors.system import run_loop
from monitor.core.errors import InputError, listing
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.plant import Plant
from plantwatch.api.arguments import Progress
from replay.selection import Selection

ROWS = 20_000  # the newest, unless a start is given
MOST_CELLS = 2 * 10**8


def server_history(
    url: str,
    file: PlantFile | None,
    plant: Plant,
    selection: Selection,
    progress: Progress | None,
) -> tuple[Plant, Samples, dict[str, Any]]:
    """Return the plant with its tags and period, the chosen samples, and a summary."""
    require_library()
    from connectors.opcua.history import EARLIEST, History
    from connectors.opcua.nodes import Tags, server_time
    from connectors.opcua.sampling import Sampler
    from connectors.opcua.server import Server

    given = file.opcua.model_dump(exclude_unset=True) if file and file.opcua else {}
    if not url.lower().startswith(SCHEME):
        raise InputError("Only files, and OPC UA servers at opc.tcp://, have a history to fit on.")
    settings = OpcUaSettings.parse(given | {"url": url}, ["opcua"])
    server = Server.of(settings, file.path if file else Path())

    async def read(plant: Plant) -> tuple[Plant, list[Samples], list[str]]:
        async with server.visit() as client:
            tags = await Tags.find(client, settings, plant)
            if tags.absent:
                reasons = listing([f"{tag} ({why})" for tag, why in tags.absent.items()], 5)
                raise InputError(f"{url} does not give {reasons}.")
            history = History(client, tags)
            end = selection.until or await server_time(client) + 86_400 * SECOND
            columns, times, _ = await history.read(end - 1, EARLIEST, 20)
            if not len(times):
                early = " before --until" if selection.until else ""
                why = f" ({history.problem})" if history.problem else ""
                raise InputError(
                    f"{url} gives no history of these tags{early}{why}. "
                    "Fit on an export, or let `plantwatch run` learn from its first samples."
                )
            steps = (Signal("", "", "", times=times[columns == c].tolist()) for c in set(columns))
            plant = plant.completed((), usual_period(steps))
            sampler, middle = Sampler(plant, tags.names), int(np.median(times))
            # A lone value long after the rest, as from a restart, does not count as the end.
            end = int(times[times <= middle + ROWS * sampler.period].max())
            start = selection.since or end - (ROWS - 1) * sampler.period - sampler.window
            most = MOST_CELLS // len(tags.names) * sampler.period
            if end - start > most:
                start = int((await history.read(start, end + 1))[1].min(initial=end))
            if end - start > most:
                raise InputError(f"That is over {MOST_CELLS:,} values. Give a later --from.")
            columns, times, values = await tags.current(client)
            sampler.add((columns, np.where(times == NEVER, end, times), values))
            sampler.add(await history.read(start, EARLIEST))
            sampler.skip_to(start)
            blocks = []
            async for block in history.samples(sampler, end):
                blocks += [block] if len(block) else []
                if progress:
                    progress((sampler.next - start) / max(end - start, 1))
            if history.broken:
                raise ConnectionError(f"{url} stopped giving its history: {history.problem}")
        return plant, blocks, [tags.names[c] for c in tags.nodes if c not in history.recorded]

    plant, blocks, unrecorded = run_loop(read(plant))
    if not blocks:
        raise InputError(f"{url} has no history within --from and --until.")
    whole = Samples.join(blocks)
    values = whole.values
    values[(np.abs(values) >= HUGE) | np.isin(values, plant.input.sentinels)] = np.nan
    if not plant.tags:
        names = Names(plant)
        recorded = [tag for tag in whole.tags if not (tag in unrecorded or names.is_ignored(tag))]
        plant = plant.completed(recorded, None)
    samples = Samples.join([block for _, block in selection.apply([whole.select(plant.inputs)])])
    lacking = listing([tag for tag in unrecorded if tag in plant.inputs])
    missing = dict(zip(samples.tags, np.isnan(samples.values).sum(axis=0).tolist(), strict=True))
    return (
        plant,
        samples,
        {
            "files": ["the OPC UA server's history"],  # a model is passed around, so no address
            "layout": "history",
            "left_out": {},
            "rows": len(whole),
            "tags": len(samples.tags),
            "timed": True,
            "start": iso(int(whole.times[0])),
            "end": iso(int(whole.times[-1])),
            "period": plant.sample_period,
            "missing": {tag: count for tag, count in missing.items() if count},
            "notes": [f"The server has no history of {lacking}."] if lacking else [],
        },
    )
