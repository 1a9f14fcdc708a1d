"""The state folder: where each unit's files are, and how `ctl` finds the service."""

import hashlib
import os
import re
import secrets
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from monitor.core.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:9877"
SYSTEM = Path("/var/lib/plantwatch")
TOKEN_VARIABLE = "PLANTWATCH_TOKEN"  # noqa: S105

_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # which no folder on Windows may be called


@dataclass(frozen=True)
class StateFolder:
    """Each unit has a folder in it, which can be moved to another service's state folder."""

    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str] | None) -> "StateFolder":
        """Take the folder that is named, or else the user's own."""
        if named := path or os.environ.get("PLANTWATCH_STATE"):
            return cls(Path(named))
        if home := os.environ.get("XDG_STATE_HOME"):
            return cls(Path(home) / "plantwatch")
        if (earlier := Path.home() / ".local/state/plantwatch").is_dir():  # on macOS too
            return cls(earlier)
        from platformdirs import user_state_path

        return cls(user_state_path("plantwatch", appauthor=False))

    def make(self) -> None:
        try:
            self.path.mkdir(0o750, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path}: Cannot keep state here: {error.strerror}.") from None

    def unit(self, name: str) -> Path:
        """Return a unit's folder. Any name gives one of its own, also where case is ignored.

        >>> [StateFolder(Path("state")).unit(name).name for name in ("mixer-2", "../Mixer 2")]
        ['mixer-2', 'Mixer_2.9242cf78a6']
        """
        if sys.platform == "win32" and re.fullmatch(_DEVICES, name, re.IGNORECASE):
            name = f"unit {name}"
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
            legible = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[:48] or "unit"
            name = f"{legible}.{hashlib.sha256(name.encode()).hexdigest()[:10]}"
        return self.path / "units" / name

    def read(self, name: str) -> str:
        """Return the "address", "token" or "certificate", or nothing if it is not to be had."""
        try:
            return (self.path / name).read_text(encoding="ascii").strip()
        except (OSError, ValueError):
            return ""

    def write(self, name: str, text: str, mode: int = 0o644) -> None:
        if self.read(name) != text:
            draft = self.path / f".{name}.{secrets.token_hex(4)}"
            with open(draft, "x", encoding="ascii", opener=partial(os.open, mode=mode)) as file:
                file.write(f"{text}\n")
            draft.replace(self.path / name)

    def own_token(self) -> str:
        """Return the token that is kept here, making one that only this user can read."""
        if not self.read("token"):
            self.write("token", secrets.token_urlsafe(32), 0o600)
        return self.read("token")


def configured_secret(file: str | os.PathLike[str] | None, variable: str, what: str) -> str:
    """Return the text in a file or else in the environment, or nothing."""
    from connectors.credentials import as_text

    try:
        return as_text(Path(file).read_bytes()) if file else os.environ.get(variable, "")
    except OSError as error:
        raise InputError(f"{file}: Cannot read this {what}: {error.strerror}.") from None


def configured_token(file: str | os.PathLike[str] | None, variable: str = TOKEN_VARIABLE) -> str:
    text = configured_secret(file, variable, "token")
    if (text or file) and not re.fullmatch(r"[!-~]+", text.strip()):
        raise InputError(f"{file or variable}: A token is one word of ASCII characters.")
    return text.strip()
