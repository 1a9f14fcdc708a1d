"""How a service is to run, and which plant files are its own."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from monitor.core.errors import InputError
from plantwatch.service.folder import StateFolder


class Shard(NamedTuple):
    """One of several services that divide units among them."""

    number: int = 0
    of: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        number, _, of = text.partition("/")
        if not (number.isdecimal() and of.isdecimal() and int(number) < int(of) <= 10_000):
            raise InputError(f"{text!r} is not a shard. Write it like 0/3, 1/3 or 2/3.")
        return cls(int(number), int(of))

    def owns(self, name: str) -> bool:
        """Rendezvous hashing: with one more shard, the only units that move are those it takes."""
        scores = [hashlib.sha256(f"{i}/{name}".encode()).digest() for i in range(self.of)]
        return scores[self.number] == max(scores)


@dataclass(frozen=True)
class Options:
    """What is the same for all of a service's units."""

    state: StateFolder
    shard: Shard = field(default_factory=Shard)
    learn: int | None = None
    """The samples from which a unit with no model learns one. With 0, having none is an error."""
    store_limit: int = 2**30
    broker: bool = True
    """If false, messages come only through `Unit.intake`."""


def plant_files(paths: Iterable[Path]) -> list[Path]:
    """Replace each folder by the plant files in it."""
    found: list[Path] = []
    for path in paths:
        files = sorted(path.glob("[!.]*.toml")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path}: This folder holds no plant file (*.toml).")
        found += files
    return list(dict.fromkeys(found))


def parse_address(text: str) -> tuple[str, int]:
    """Split HOST:PORT. With no host, it is the loopback address.

    >>> parse_address("[::1]:9877"), parse_address(":80")
    (('::1', 9877), ('127.0.0.1', 80))
    """
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535:
        raise InputError(f"{text!r} is not an address. Write it like 127.0.0.1:9877.")
    return host.strip("[]") or "127.0.0.1", int(port)
