"""Fetching public files into a cache, each pinned by its SHA-256."""

import hashlib
import os
from collections.abc import Callable, Mapping
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from platformdirs import user_cache_path

from monitor.core.errors import InputError

MAX_BYTES = 64 * 2**20


class DownloadError(OSError):
    """A file could not be fetched, or was not the expected one."""


def cache_folder(name: str) -> Path:
    if home := os.environ.get("XDG_CACHE_HOME"):  # on any system
        return Path(home) / "plantwatch" / name
    return user_cache_path("plantwatch", appauthor=False) / name


def download(
    source: str, digests: Mapping[str, str], folder: Path, progress: Callable[[float], None]
) -> None:
    """Fetch each file that the folder does not already hold intact."""
    if not source.startswith(("http://", "https://")):
        raise InputError(f"{source!r} is not an http or https address.")
    folder.mkdir(parents=True, exist_ok=True)
    for done, (name, digest) in enumerate(digests.items()):
        progress(done / len(digests))
        path, url = folder / name, f"{source.rstrip('/')}/{name}"
        if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest:
            continue
        try:
            with urlopen(url, timeout=30) as response:  # noqa: S310 - the scheme is checked above
                data = response.read(MAX_BYTES)
        except (OSError, HTTPException) as error:
            raise DownloadError(f"Cannot fetch {url}: {getattr(error, 'reason', error)}.") from None
        if hashlib.sha256(data).hexdigest() != digest:
            raise DownloadError(f"{url} is not the expected file: its SHA-256 differs.")
        path.write_bytes(data)
