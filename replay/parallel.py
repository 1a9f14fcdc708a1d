"""Running independent jobs on this machine's cores, or on a Dask cluster."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

from monitor.core.errors import InputError

T = TypeVar("T")


def run_jobs(
    jobs: Sequence[Callable[[], T]], workers: int | None = None, scheduler: str | None = None
) -> Iterator[T]:
    """Yield the jobs' results in their order. Each job must be fit to send to another process."""
    if scheduler:
        yield from _on_cluster(jobs, scheduler)
        return
    workers = min(workers or os.cpu_count() or 1, len(jobs))
    if sys.platform == "win32":
        workers = min(workers, 61)  # the most that it can wait for
    if workers <= 1:
        yield from (job() for job in jobs)
        return
    # Forking would copy locks that other threads hold, such as pyarrow's.
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for future in [pool.submit(job) for job in jobs]:
            yield future.result()


def _on_cluster(jobs: Sequence[Callable[[], T]], scheduler: str) -> Iterator[T]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install plantwatch with the extra [dask]."
        ) from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a scheduler's address: {error}.") from None
    except OSError:
        raise OSError(f"No Dask scheduler answers at {scheduler}.") from None
    with client:
        for future in [client.submit(job, pure=False) for job in jobs]:
            yield future.result()
