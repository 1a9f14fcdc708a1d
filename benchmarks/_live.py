"""What the benchmarks of the service share: a broker, a quick publisher, and a fitted unit."""

import json
import os
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from connectors.plantfile import write_model
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.fitting import fit_model
from monitor.plant import Plant
from tests.programs import Mosquitto, Service

START = 1_600_000_000
MB = 2**20


class Source:
    """Normal operation of correlated tags, with a model of it for the default stages."""

    def __init__(self, folder: Path, **settings: object) -> None:
        rng, rows, tags = np.random.default_rng(0), 3000, 33
        values = rng.normal(size=(2 * rows, 5)) @ rng.normal(size=(5, tags))
        values = (100 + values + rng.normal(size=values.shape)).round(4)
        self.tags = tuple(f"TAG_{i}" for i in range(tags))
        self.start = START
        self.history = Samples(self.tags, (START + np.arange(rows)) * SECOND, values[:rows])
        self.model = fit_model(Plant.parse({"sample_period": 1, **settings}), self.history)
        self.model_path = folder / f"{self.model.digest}.model"
        write_model(self.model, self.model_path)
        self._bodies = [self._body(row) for row in values[rows:]]
        self.faulty = self._body(values[0] + 1000 * np.eye(tags)[0])

    def _body(self, row: np.ndarray) -> bytes:
        return json.dumps(dict(zip(self.tags, row.tolist(), strict=True))).encode()[1:]

    def payload(self, number: int, body: bytes = b"") -> bytes:
        body = body or self._bodies[number % len(self._bodies)]
        return b'{"timestamp": %d, %s' % (self.start + number, body)

    def plant(self, folder: Path, broker: Mosquitto, name: str, more: str = "") -> Path:
        folder.mkdir(exist_ok=True)
        path = folder / f"{name}.toml"
        path.write_text(
            f'model = "{self.model_path}"\n[mqtt]\nurl = "{broker.url}"\ntopics = ["{name}"]\n'
            f'silence = "1h"\n{more}'
        )
        return path


class Publisher:
    """Writes QoS 1 packets straight to the socket. A full client could not outrun the service."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self._sent = self._answered = 0
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with suppress(OSError):
            while data := self._socket.recv(2**16):
                self._answered += len(data)

    def send(self, messages: Iterable[tuple[str, bytes]]) -> None:
        packets = []
        for topic, payload in messages:
            number = (self._sent % 65_535 + 1).to_bytes(2)
            body = len(topic).to_bytes(2) + topic.encode() + number + payload
            size, length = len(body), bytearray()
            while size:
                length.append(size % 128 | (128 if (size := size // 128) else 0))
            packets += b"\x32", length, body
            self._sent += 1
        self._socket.sendall(b"".join(packets))

    def play(self, source: Source, topic: str, start: int, stop: int) -> None:
        """Publish samples, and wait until the broker has confirmed them."""
        for first in range(start, stop, 500):
            self.send((topic, source.payload(i)) for i in range(first, min(first + 500, stop)))
        deadline = time.monotonic() + 120
        while self._answered < 4 * (self._sent + 1):  # each answer has four bytes
            assert time.monotonic() < deadline
            time.sleep(0.001)


@contextmanager
def bench() -> Iterator[tuple[Path, Mosquitto, Publisher]]:
    """Yield a folder, a broker and a publisher. The broker does not stop to save its queue."""
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        raise SystemExit("The benchmarks of the service need mosquitto.")
    settings = "allow_anonymous true\npersistence false"
    # /tmp is often in memory, where writes would cost nothing.
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as folder,
        Mosquitto(program, folder, settings) as broker,
    ):
        yield Path(folder), broker, Publisher(broker.port)


def taken(service: Service) -> int:
    return sum(unit["samples"] for unit in service.get("units")["units"])


def wait_until_taken(service: Service, count: int) -> None:
    service.until(lambda: taken(service) >= count or time.sleep(0.05), seconds=600)


def memory(service: Service) -> float:
    return psutil.Process(service.process.pid).memory_info().rss / MB
