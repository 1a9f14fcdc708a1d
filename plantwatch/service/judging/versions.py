"""The models that a unit has had. The store has the list, and a folder has a copy of each."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from connectors.plantfile import read_model, write_model
from monitor.core.errors import InputError, listing
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.model import Model

MOST = 30

Origin = Literal["file", "learned", "accepted", "named", "refit"]


@dataclass(frozen=True)
class Version:
    """One model, and how it came about."""

    origin: Origin
    about: str
    by: str = ""
    note: str = ""
    accepted: list[list[int]] = field(default_factory=list)
    """The periods that people have called normal, for this model and those that it came from."""
    evidence: dict[str, Any] | None = None
    version: int = 0
    model: str = ""
    """The id by which events name it."""
    time: str = ""
    previous: int | None = None
    """The version that a rollback goes to."""


class Versions:
    """Saved with the unit's state, so a version comes into force with its event or not at all."""

    def __init__(self, folder: Path, saved: Tree) -> None:
        self._folder = folder
        self.all = {one["version"]: Version(**one) for one in saved.get("all", ())}
        self.latest: int | None = saved.get("latest")
        """The version in force; while the unit learns, the last that was."""
        self.file: str = saved.get("file", "")
        """The id of the model that the plant file named when it was last read."""
        self.overriding: bool = saved.get("overriding", False)
        """Whether the model in the store takes the place of that one."""
        self.refitted: int | None = saved.get("refitted")
        """The samples' time from which the next scheduled refit is counted."""

    @property
    def current(self) -> Version | None:
        return self.all.get(self.latest or 0)

    def save(self) -> Tree:
        facts = {key: getattr(self, key) for key in ("latest", "file", "overriding", "refitted")}
        return {**facts, "all": [asdict(one) for one in self.all.values()]}

    def path(self, version: Version) -> Path:
        return self._folder / f"{version.version}-{version.model}.model"

    def add(self, model: Model, version: Version, *, needs_copy: bool = True) -> Version:
        """Number a model, and keep a copy. It does not come into force by this."""
        version = replace(
            version,
            version=max(self.all, default=0) + 1,
            model=model.digest,
            time=iso(time.time_ns() // 10**9 * 10**9),
            previous=self.latest,
        )
        try:
            write_model(model, self.path(version))
        except InputError:
            if needs_copy:
                raise
        self.all[version.version] = version
        needed = self.latest, self.current and self.current.previous
        for old in [one for one in list(self.all.values())[:-MOST] if one.version not in needed]:
            del self.all[old.version]
            with suppress(OSError):
                self.path(old).unlink()
        return version

    def follow(self, model: Model, origin: Origin) -> None:
        """Note a model that has come into force by itself. A full disk must not hinder that."""
        if not self.current or self.current.model != model.digest:
            summary = model.summary
            about = (
                f"Fitted on {summary['rows']:,} samples, {summary['from']} to {summary['until']}."
            )
            self.latest = self.add(model, Version(origin, about), needs_copy=False).version

    def earlier(self, number: int | None, *, learning: bool) -> tuple[Version, Model]:
        """Return a version; by default the one before that in force."""
        if number is None:
            number = self.current.previous if self.current and not learning else self.latest
            if number is None:
                raise InputError("There is no earlier model to go back to.")
        elif number == self.latest and not learning:
            raise InputError(f"Version {number} is in force already.")
        if number not in self.all:
            kept = listing(map(str, self.all), MOST) or "none"
            raise InputError(f"There is no version {number}. Those that are kept: {kept}.")
        return self.all[number], read_model(self.path(self.all[number]))
