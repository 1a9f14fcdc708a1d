"""A thread that reads or writes beside the pipeline."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress


def background() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, initializer=_give_way)


def _give_way() -> None:
    """Wait for a free core, and do not break into a stage that the others are waiting for."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # this thread alone
