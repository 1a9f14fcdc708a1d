from contextlib import ExitStack

import pytest

from tests.plantwatch.service.plants import register_probe
from tests.programs import Mosquitto, Service


@pytest.fixture(scope="session")
def probe_env(tmp_path_factory):
    return {"PYTHONPATH": register_probe(tmp_path_factory.mktemp("probe"))}


@pytest.fixture
def broker(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as running:
        yield running


@pytest.fixture
def serve(tmp_path, probe_env):
    """Start `plantwatch run`, to be killed at the end of the test."""
    with ExitStack() as stack:

        def start(*plants, options=(), state="state", ready=True, env=None):
            environment = probe_env | (env or {})
            service = Service(plants, tmp_path / state, *options, ready=ready, env=environment)
            return stack.enter_context(service)

        yield start
