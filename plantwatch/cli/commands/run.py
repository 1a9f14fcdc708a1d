"""`plantwatch run`."""

import ctypes
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from plantwatch.service.folder import DEFAULT_ADDRESS

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def command(
    plants: Annotated[
        list[Path], typer.Argument(help="Plant files, one for each unit, or folders of them.")
    ],
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page, API and metrics.")
    ] = DEFAULT_ADDRESS,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            envvar="PLANTWATCH_STATE",
            help="Where to keep state. By default ~/.local/state/plantwatch, or its like on "
            "Windows and macOS.",
        ),
    ] = None,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Run only share I of N of the units, from 0.")
    ] = "0/1",
    learn: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="SAMPLES",
            help="How many samples a unit with no model learns from. 0 makes it an error to have "
            "none. By default 15 a tag, from 500 to 5,000.",
        ),
    ] = None,
    store_limit: Annotated[
        int, typer.Option(min=1, metavar="MB", help="The size limit of each unit's store.")
    ] = 1024,
    token_file: Annotated[
        Path | None,
        typer.Option(
            help="The token that changes need. By default PLANTWATCH_TOKEN, or else one is made "
            "in the state folder."
        ),
    ] = None,
    login_file: Annotated[
        Path | None,
        typer.Option(
            help="Lines of NAME:PASSWORD, one of which reading then needs. By default "
            "PLANTWATCH_LOGIN, or else reading is open."
        ),
    ] = None,
    metrics_token_file: Annotated[
        Path | None,
        typer.Option(
            help="A token for Prometheus, which opens only /metrics. By default "
            "PLANTWATCH_METRICS_TOKEN."
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(help="A certificate in PEM form, to serve HTTPS with.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(help="Its key, unless that file holds it too.")
    ] = None,
    log_level: Annotated[str, typer.Option(metavar="debug|info|warning|error")] = "info",
) -> None:
    """Watch units live, with samples from an MQTT broker or an OPC UA server."""
    if hangup := getattr(signal, "SIGHUP", None):
        signal.signal(hangup, signal.SIG_IGN)  # until there is something to reload
    # Live matrices are small, and BLAS's own threads would spin on the cores that units need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _release_large_blocks()
    from plantwatch.api.serve import run

    run(
        plants,
        listen=listen,
        state=state,
        shard=shard,
        learn=learn,
        store_limit=store_limit,
        token_file=token_file,
        log_level=log_level,
        login_file=login_file,
        metrics_token_file=metrics_token_file,
        tls_cert=tls_cert,
        tls_key=tls_key,
    )


def _release_large_blocks() -> None:
    """Else each thread keeps the memory that it once needed to write a file of the archive."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 2**20)
        mallopt(_M_TRIM_THRESHOLD, 4 * 2**20)  # with less, each batch would map its room anew
