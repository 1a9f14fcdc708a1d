"""A service's units: opening them, reloading them, and keeping one's failure from the others."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from connectors.plantfile import PlantFile, read_plant
from monitor.core.errors import InputError, listing, suggest
from plantwatch.service.judging.setup import Setup
from plantwatch.service.options import Options, plant_files
from plantwatch.service.units.background import BackgroundWork
from plantwatch.service.units.pacing import Pacing
from plantwatch.service.units.unit import Unit


class Fleet:
    """The units of some plant files, or a shard's share of them."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: Options,
        log: FilteringBoundLogger,
        reread: Callable[[], None] = lambda: None,
    ) -> None:
        self._reread = reread  # what else a reload reads again
        self.units: dict[str, Unit] = {}
        self.failed: dict[str, Exception] = {}
        """The units that could not be opened. A reload tries them again."""
        self.side = BackgroundWork()
        self._paths, self._options, self._log = paths, options, log
        self._pacing = Pacing()
        self._changing = asyncio.Lock()
        self._stopped = False

    def find(self, name: str | None) -> Unit:
        """Return a unit by its name, which may be left out if there is just one."""
        names = [*self.units, *self.failed]
        if not name and len(names) != 1:
            raise InputError(f"Name the unit. There are {listing(names) or 'none'}.")
        name = name or names[0]
        if name in self.failed:
            raise InputError(f"{name} is not running: {self.failed[name]}")
        if name not in self.units:
            hint = suggest(name, names) or f" There are {listing(names) or 'none'}."
            raise InputError(f"There is no unit {name[:200]!r}.{hint}")
        return self.units[name]

    def problems(self) -> dict[str, str]:
        """Return why each unit that is not ready is not."""
        running = {name: unit.problem for name, unit in self.units.items() if unit.problem}
        return running | {name: str(error) for name, error in self.failed.items()}

    async def load(self, *, first: bool = False) -> dict[str, str]:
        """Bring the units in line with the plant files, and return what was wrong with any.

        The `first` time, it is an error if all fail.
        """
        async with self._changing:
            if self._stopped:
                return {}
            if not first:
                await asyncio.to_thread(self._reread)
            files, errors = await asyncio.to_thread(self._read)
            self._pacing.share_among(max(1, len(files)))
            for name in [name for name in self.units if name not in files | errors]:
                await self.units.pop(name).stop()
                self._log.info("unit stopped", unit=name)
            for name, file in files.items():
                try:
                    await self._bring_up(file)
                except Exception as error:  # noqa: BLE001 - the others go on
                    errors[name] = error
            if first and errors and not self.units:
                raise next(iter(errors.values()))
            self.failed = {name: error for name, error in errors.items() if name not in self.units}
            for name, unit in self.units.items():
                unit.reload_problem = str(errors.get(name, ""))
            for name, cause in errors.items():
                what = (
                    "the old settings are kept" if name in self.units else "the unit cannot start"
                )
                trace = None if isinstance(cause, InputError | OSError) else cause
                self._log.error(what, unit=name, reason=str(cause), exc_info=trace)
            return {name: str(error) for name, error in errors.items()}

    async def stop(self) -> None:
        async with self._changing:
            self._stopped = True
            await asyncio.gather(*(unit.stop() for unit in self.units.values()))

    async def _bring_up(self, file: PlantFile) -> None:
        name = file.plant.name
        setup = await asyncio.to_thread(Setup.read, file, self._options)
        if unit := self.units.get(name):
            await unit.reload(setup)
            self._log.info("unit reloaded", unit=name)
        else:
            shared = self._options, self._pacing, self.side, self._log
            unit = await asyncio.to_thread(Unit, setup, *shared)
            self.units[name] = unit
            unit.start()
            self._log.info("unit started", unit=name, state=str(unit.folder))

    def _read(self) -> tuple[dict[str, PlantFile], dict[str, Exception]]:
        running = {unit.worker.setup.file.path: name for name, unit in self.units.items()}
        files: dict[str, PlantFile] = {}
        errors: dict[str, Exception] = {}
        owns = self._options.shard.owns
        for path in plant_files(self._paths):
            try:
                file = read_plant(path)
            except Exception as error:  # noqa: BLE001 - such as a stage that cannot be imported
                if owns(name := running.get(path, path.stem)):
                    errors[name] = error
                continue
            if (name := file.plant.name) in files:
                raise InputError(
                    f"{files[name].path} and {path} both describe the unit {name!r}. "
                    "Give each a `name` of its own."
                )
            if owns(name):
                files[name] = file
        return files, errors
