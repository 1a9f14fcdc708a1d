import subprocess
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

        def start(*plants, options=(), state="state", env=None, **others):
            environment = probe_env | (env or {})
            service = Service(plants, tmp_path / state, *options, env=environment, **others)
            return stack.enter_context(service)

        yield start


@pytest.fixture
def certificates(tmp_path, program):
    def make(name, *more):
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        files = "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"
        arguments = [program("openssl"), *command.split(), *files, *more]
        subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True)

    make("ca")
    make("stranger")
    signed = "-CA", "ca.crt", "-CAkey", "ca.key"
    make("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed)
