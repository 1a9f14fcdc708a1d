r"""Real programs on loopback, for tests and benchmarks. Each helper is a context manager.

with Mosquitto(program("mosquitto"), tmp_path) as broker:
    plant.write_text(f'[mqtt]\nurl = "{broker.url}"\ntopics = ["samples"]\n...')
    with broker.listen("plantwatch/#") as heard, Service([plant], tmp_path / "state") as service:
        broker.publish("samples", [{"timestamp": 1, "F1": 10.2}])
        service.wait_for_samples(1)
"""

import getpass
import http.client
import http.server
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

import paho.mqtt.client as mqtt
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).resolve().parent.parent

# A port that the system picks may be picked again before its program binds it. So each worker takes
# turns through ports of its own, below those that the system hands out.
_SHARE = 300
_FIRST = 12_000 + _SHARE * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 64)
_PORTS = (_FIRST + turn % _SHARE for turn in itertools.count(os.getpid()))


def wait_for(condition, what="the condition", seconds=120):
    """Return the first true result of a function. A refused connection counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(ConnectionError):
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.03)


def free_port():
    for port in itertools.islice(_PORTS, _SHARE):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("No port is free.")


def request(port, path, body=None, headers=None, tls=None):
    """Return the status and text of a GET or, with a body, of a POST."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    if tls:
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=tls)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


class Program:
    """A process whose output goes to a file."""

    def __init__(self, command, log, env=None):
        self.command, self.log_path, self.env = list(map(str, command)), Path(log), env or {}
        self.process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *failure):
        self.kill()
        if not failure or failure[0]:
            print(f"--- {self.log_path.name}\n{self.log()[-4000:]}")

    def launch(self):
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, env=os.environ | self.env
            )

    def start(self):
        """Launch it, and wait until it is ready."""
        self.launch()
        self.until(self.started, "it to start")

    def started(self):
        return self.ready()

    def ready(self):
        return True

    def until(self, condition, what="the condition", seconds=120):
        """Wait for a condition, but not for a program that has ended."""

        def checked():
            assert self.process.poll() is None, f"It has ended:\n{self.log()[-4000:]}"
            return condition()

        return wait_for(checked, what, seconds)

    def stop(self):
        """End it with SIGTERM, and return its exit status."""
        self.process.terminate()
        return self.process.wait(120)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def log(self):
        return self.log_path.read_text(errors="replace")


class Mosquitto(Program):
    """A broker with the queue settings of deploy/, or else with Mosquitto's defaults."""

    def __init__(self, executable, folder, settings="allow_anonymous true", shipped=True):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        folder = Path(folder) / f"mosquitto-{self.port}"
        folder.mkdir(parents=True)
        base = (ROOT / "deploy/mosquitto/plantwatch.conf").read_text() if shipped else ""
        (folder / "conf").write_text(
            f"{base}\nuser {getpass.getuser()}\npersistence_location {folder}/\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        super().__init__([executable, "-c", folder / "conf"], folder / "mosquitto.log")

    def ready(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def restart(self):
        self.stop()
        self.start()

    def listen(self, *topics):
        return Client(self.port, topics)

    def publish(self, topic, payloads, qos=1, retain=False):
        """Publish bytes, text or JSON values in order, and wait until the broker has them."""
        with Client(self.port) as client:
            client.publish(topic, payloads, qos, retain)


class Client:
    """An MQTT client in a thread, whose session outlasts a restart of the broker."""

    def __init__(self, port, topics=()):
        self.messages = []
        self._port, self._topics, self._ready = port, topics, threading.Event()
        self._paho = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, uuid.uuid4().hex, clean_session=not topics
        )
        self._paho.reconnect_delay_set(0.05, 0.2)
        self._paho.on_connect = self._subscribe
        self._paho.on_subscribe = lambda *_: self._ready.set()
        self._paho.on_message = lambda _, __, message: self.messages.append(message)

    def _subscribe(self, *_):
        if self._topics:
            self._paho.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._ready.set()

    def __enter__(self):
        self._paho.connect("127.0.0.1", self._port)
        self._paho.loop_start()
        assert self._ready.wait(60)
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()

    def connected(self):
        return self._paho.is_connected()

    def send(self, topic, payload, qos=0, retain=False):
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self._paho.publish(topic, data, qos, retain)

    def publish(self, topic, payloads, qos=1, retain=False):
        sent = []
        for payload in payloads:
            sent.append(self.send(topic, payload, qos, retain))
            if len(sent) > 1000:  # packet numbers have 16 bits
                sent.pop(0).wait_for_publish(120)
        for info in sent:
            info.wait_for_publish(120)
            assert info.is_published()

    def json(self, suffix=""):
        """Return the payloads heard so far on topics with this ending."""
        return [json.loads(m.payload) for m in list(self.messages) if m.topic.endswith(suffix)]

    def events(self):
        """Return the events heard so far, each once."""
        return list({event["id"]: event for event in self.json("/events")}.values())


class Receiver:
    """A webhook's other end. `answer` gives the status for a body, and those taken are kept."""

    def __init__(self, answer=lambda _: 204):
        self.port, self.answer, self.taken, self.headers = free_port(), answer, [], []
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        receiver = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                if (status := receiver.answer(body)) < 300:
                    receiver.headers.append({"path": self.path, **self.headers})
                    receiver.taken.append(body)
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = http.server.HTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Service(Program):
    """`plantwatch run`. With `ready=False`, starting waits for /healthz and not for /readyz."""

    def __init__(self, plants, state, *options, ready=True, env=None, tls=None):
        self.tls = tls
        self.port, self.state = free_port(), Path(state)
        self.url = f"http://127.0.0.1:{self.port}"
        self._probe = "/readyz" if ready else "/healthz"
        command = [sys.executable, "-m", "plantwatch", "run", *plants, "--state", state, *options]
        log = self.state.with_name(f"{self.state.name}-{self.port}.log")
        super().__init__([*command, "--listen", f"127.0.0.1:{self.port}"], log, env)

    def started(self):
        return request(self.port, self._probe, tls=self.tls)[0] == 200

    def ready(self):
        return request(self.port, "/readyz")[0] == 200

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def events(self):
        """Return the events so far, oldest first."""
        return self.get("events?limit=1000")["events"][::-1]

    def get(self, path):
        """Return the JSON at /api/v1/<path>."""
        status, text = request(self.port, f"/api/v1/{path}")
        assert status == 200, text
        return json.loads(text)

    def post(self, path, status=200, **body):
        headers = {"Authorization": f"Bearer {(self.state / 'token').read_text().strip()}"}
        found, text = request(self.port, f"/api/v1/{path}", json.dumps(body), headers)
        assert found == status, text
        return json.loads(text)

    def series(self, name="", **labels):
        """Return the samples in /metrics that have these labels, and this name if one is given."""
        families = text_string_to_metric_families(request(self.port, "/metrics")[1])
        return [
            sample
            for family in families
            for sample in family.samples
            if name in ("", sample.name) and labels.items() <= sample.labels.items()
        ]

    def metric(self, name, **labels):
        """Return the sum of plantwatch_<name> over the series with these labels."""
        return sum(sample.value for sample in self.series(f"plantwatch_{name}", **labels))

    def wait_for_samples(self, count, **labels):
        self.until(lambda: self.metric("samples_total", **labels) >= count, f"{count} samples")
