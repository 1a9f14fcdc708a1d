from functools import partial

import pytest

from tests.connectors.payloads.stream import Stream


@pytest.fixture(params=[False, True], ids=["running", "restarting"])
def unit(request):
    """Make a stream that runs on, or one that is saved and restored after every message."""
    return partial(Stream, restarts=request.param)
