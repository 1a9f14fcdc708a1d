import signal
import socket
import ssl
import subprocess
import threading

import pytest

from connectors.mqtt.broker import Broker
from connectors.mqtt.sender import Sender
from connectors.plantfile import read_plant
from tests.plantwatch.service.plants import rows, write_plant
from tests.programs import Mosquitto, free_port, wait_for


def test_half_open_connection_is_noticed_and_the_will_is_published(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker, mqtt="keepalive = 1"))
    broker.process.send_signal(signal.SIGSTOP)  # the socket stays open, and nothing answers
    service.until(lambda: service.metric("broker_connected") == 0)
    assert not service.ready()
    broker.process.send_signal(signal.SIGCONT)
    broker.publish("in/mixer", rows(0, 3))
    service.wait_for_samples(3)
    with broker.listen("plantwatch/mixer/status") as heard:
        wait_for(lambda: heard.messages and heard.json()[-1]["state"] == "watching")
        service.kill()
        wait_for(lambda: heard.json()[-1]["state"] == "offline")
    assert heard.messages[0].retain


def test_event_made_while_the_broker_is_away_is_published_later(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker))
    with broker.listen("plantwatch/#") as heard:
        broker.stop()
        (event,) = service.post("inspections", tag="F1", failed=False)["events"]
        assert service.metric("outbox_events") == 1
        service.kill()
        broker.start()
        service.start()
        assert wait_for(heard.events) == [event]


def test_events_that_the_broker_refuses_wait_until_it_allows_them(tmp_path, program, serve):
    (tmp_path / "acl").write_text("topic readwrite in/#\ntopic read plantwatch/#\n")
    settings = f"allow_anonymous true\nacl_file {tmp_path}/acl"
    with (
        Mosquitto(program("mosquitto"), tmp_path, settings) as broker,
        broker.listen("plantwatch/#") as heard,
    ):
        service = serve(write_plant(tmp_path, broker))
        broker.publish("in/mixer", rows(0, 1, F1=500))
        service.until(lambda: "the broker did not take events" in service.log())
        broker.publish("in/mixer", rows(1, 100, F1=500))
        service.wait_for_samples(100)
        assert service.metric("outbox_events") == 1
        (tmp_path / "acl").write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        assert wait_for(heard.events)[0]["kind"] == "raised"


def test_wildcard_does_not_bring_back_the_units_own_messages(tmp_path, broker, serve):
    plant = write_plant(tmp_path, broker, mqtt='protocol = "3.1.1"')
    plant.write_text(plant.read_text().replace("in/mixer", "#"))
    service = serve(plant)
    with broker.listen("plantwatch/#") as heard:
        broker.publish("in", rows(0, 1, F1=500))
        wait_for(heard.events)
    broker.publish("in", rows(1, 2))
    service.wait_for_samples(2)
    assert service.metric("messages_total") == 2


def test_broker_that_refuses_version_5_gets_3_1_1(tmp_path, serve):
    levels = []
    with socket.create_server(("127.0.0.1", 0)) as old:

        def answer():
            for _ in range(2):
                with old.accept()[0] as connection:
                    connect = connection.recv(999)
                    levels.append(connect[connect.index(b"MQTT") + 4])
                    connection.sendall(b"\x20\x02\x00\x01")  # unacceptable protocol version

        threading.Thread(target=answer, daemon=True).start()
        serve(write_plant(tmp_path, f"mqtt://127.0.0.1:{old.getsockname()[1]}"), ready=False)
        wait_for(lambda: len(levels) == 2)
    assert levels == [5, 4]


@pytest.mark.usefixtures("certificates")
def test_tls_client_certificates_and_passwords_which_are_never_logged(tmp_path, program, serve):
    secret, port = "s3cret wörd", free_port()
    login = [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "watcher", secret]
    subprocess.run(login, check=True)
    (tmp_path / "password").write_text(f"{secret}\r\n")
    settings = f"""
allow_anonymous true
password_file {tmp_path}/users
listener {port} 127.0.0.1
require_certificate true
cafile {tmp_path}/ca.crt
certfile {tmp_path}/broker.crt
keyfile {tmp_path}/broker.key
"""
    trust, identity = 'ca_file = "ca.crt"\n', 'cert_file = "client.crt"\nkey_file = "client.key"\n'
    in_file = 'username = "watcher"\npassword_file = "password"\n'
    units = {
        "file": trust + identity + in_file,
        "env": trust
        + identity
        + 'username = "watcher"\npassword_env = "RIGHT"\nprotocol = "3.1.1"',
        "wrong": trust + identity + 'username = "watcher"\npassword_env = "WRONG"',
        "nameless": trust + in_file,
        "distrustful": 'ca_file = "stranger.crt"\n' + identity + in_file,
    }
    url = f"mqtts://127.0.0.1:{port}"
    plants = [write_plant(tmp_path, url, name, mqtt=keys) for name, keys in units.items()]
    with Mosquitto(program("mosquitto"), tmp_path, settings) as broker:
        env = {"RIGHT": secret, "WRONG": "s3cret other"}
        service = serve(*plants, ready=False, env=env, options=["--log-level", "debug"])
        service.until(lambda: service.metric("broker_connected") == 2)
        for name in ("file", "env"):
            broker.publish(f"in/{name}", rows(0, 1000))
            service.wait_for_samples(1000, unit=name)
        problems = {unit["unit"]: unit["problem"] for unit in service.get("units")["units"]}
    assert "Not authorized" in problems["wrong"]
    assert "certificate" in problems["nameless"]
    assert "CERTIFICATE_VERIFY_FAILED" in problems["distrustful"]
    assert "s3cret" not in service.log() + str(problems)
    assert not any(b"s3cret" in file.read_bytes() for file in service.state.rglob("*.db*"))


@pytest.mark.parametrize(
    ("limits", "protocol"),
    [
        ("max_qos 0\nretain_available false", "auto"),
        ("retain_available false", "3.1.1"),
        ("max_inflight_messages 1", "auto"),
    ],
)
def test_the_broker_s_limits_are_honoured(tmp_path, program, serve, limits, protocol):
    tags = "".join(f"F{i} = {{}}\n" for i in range(8))
    with (
        Mosquitto(program("mosquitto"), tmp_path, f"allow_anonymous true\n{limits}") as broker,
        broker.listen("plantwatch/#") as heard,
    ):
        rest, mqtt = f"[tags]\n{tags}[stages.probe]", f'protocol = "{protocol}"'
        service = serve(write_plant(tmp_path, broker, rest=rest, mqtt=mqtt))
        broker.publish("in/mixer", rows(0, 1, **{f"F{i}": 500 for i in range(8)}), qos=0)
        wait_for(lambda: len(heard.events()) == 8)
        assert service.metric("broker_connections_total") == 1


def told(service, key):
    return [event["message"] for event in service.get("events")["events"] if event["alarm"] == key]


def test_a_lost_session_is_reported_and_a_kept_one_is_not(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker))
    broker.restart()
    service.until(lambda: service.metric("broker_connections_total") == 2)
    broker.stop()
    assert told(service, "session") == []
    next(tmp_path.glob("mosquitto-*/*.db")).unlink()
    broker.start()
    (message,) = service.until(lambda: told(service, "session"))
    assert "no longer had" in message


def test_another_client_with_the_same_id_is_named(tmp_path, broker, serve):
    twins = [write_plant(tmp_path, broker, name, mqtt='client_id = "twin"') for name in "ab"]
    service = serve(*twins, ready=False)
    messages = service.until(lambda: told(service, "client_id"))
    assert "another client has the same client id, 'twin'" in messages[0]


async def test_a_certificate_that_only_strict_checks_refuse_is_explained(
    tmp_path, program, certificates
):
    port = free_port()
    settings = (
        f"listener {port} 127.0.0.1\ncertfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key"
    )
    url = f"mqtts://127.0.0.1:{port}"
    file = read_plant(write_plant(tmp_path, url, rest="", mqtt='ca_file = "ca.crt"'))
    address = Broker.of(file.mqtt, file.path)
    address.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # as it is from Python 3.13 on
    with (
        Mosquitto(program("mosquitto"), tmp_path, settings),
        pytest.raises(ConnectionError, match=r"key usage.*From 3\.13 on"),
    ):
        await Sender(address).__aenter__()


@pytest.mark.usefixtures("certificates")
@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_samples_and_events_go_over_websockets(tmp_path, program, serve, scheme):
    port, secure = free_port(), scheme == "wss"
    settings = f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\n"
    settings += "socket_domain ipv4\n"
    settings += f"certfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key" * secure
    with (
        Mosquitto(program("mosquitto"), tmp_path, settings) as broker,
        broker.listen("plantwatch/#") as heard,
    ):
        url = f"{scheme}://127.0.0.1:{port}/mqtt"
        service = serve(write_plant(tmp_path, url, mqtt='ca_file = "ca.crt"' * secure))
        broker.publish("in/mixer", rows(0, 1000))
        service.wait_for_samples(1000)
        service.kill()
        broker.publish("in/mixer", rows(1000, 2000, F1=500, note="x" * 300))
        service.start()
        service.wait_for_samples(2000)
        assert wait_for(heard.events)[0]["alarm"] == "instrument:F1"
