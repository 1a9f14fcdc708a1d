"""The pieces of a plant file, as `init` writes them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from monitor.core.errors import InputError

BALANCES = (
    "",
    "# With balances, plantwatch also finds the meter that is wrong, and its true value.",
    "# [balances]",
    '# mixer = "F1 + F2 = F3"  # a name with spaces or signs goes in `backticks`',
)


def toml(value: object) -> str:
    """Write a value on one line, with nothing in it that a reader cannot see."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key(name)} = {toml(one)}" for name, one in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml(name)


def duration(seconds: float) -> str:
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds % size == 0:
            return f'"{seconds / size:.0f}{unit}"'
    return repr(seconds)


def refuse_to_replace(target: Path, text: str = "") -> None:
    if target.is_file() and target.read_bytes() not in (b"", text.encode()):
        raise InputError(f"{target}: It exists already. To replace it, give --force.")
