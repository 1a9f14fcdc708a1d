"""`run`: the service."""

import os
from collections.abc import Sequence
from pathlib import Path

from connectors.system import run_loop
from monitor.core.errors import InputError
from plantwatch.service.folder import DEFAULT_ADDRESS, StateFolder
from plantwatch.service.logs import LEVELS, make_log
from plantwatch.service.options import Options, Shard
from plantwatch.service.server import listen as bind
from plantwatch.service.server import until_stopped
from plantwatch.service.web.access import Access

PathLike = str | os.PathLike[str]


def run(
    plants: PathLike | Sequence[PathLike],
    *,
    listen: str = DEFAULT_ADDRESS,
    state: PathLike | None = None,
    shard: str = "0/1",
    learn: int | None = None,
    store_limit: int = 1024,
    token_file: PathLike | None = None,
    log_level: str = "info",
    login_file: PathLike | None = None,
    metrics_token_file: PathLike | None = None,
    tls_cert: PathLike | None = None,
    tls_key: PathLike | None = None,
) -> None:
    """Watch a unit for each plant file until SIGTERM or SIGINT. Call it from the main thread.

    `learn` is the number of samples from which a unit with no model learns one, and `store_limit`
    the size of each unit's store in megabytes. With `login_file`, reading needs a login.
    """
    if log_level not in LEVELS:
        raise InputError(f"{log_level!r} is not a log level. There are {', '.join(LEVELS)}.")
    given = [plants] if isinstance(plants, str | os.PathLike) else plants
    options = Options(StateFolder.at(state), Shard.parse(shard), learn, store_limit * 2**20)
    access = Access(token_file, login_file, metrics_token_file, tls_cert, tls_key)
    log = make_log(log_level)
    with bind(listen) as sock:
        run_loop(until_stopped(list(map(Path, given)), options, sock, access, log))
