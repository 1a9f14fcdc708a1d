"""These guard the private parts of aiomqtt and paho that the client relies on."""

import asyncio
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from connectors.mqtt import client as module
from connectors.mqtt.broker import Broker
from connectors.mqtt.client import Client
from connectors.plantfile import read_plant
from monitor.core.errors import InputError
from tests.programs import Mosquitto, wait_for


@pytest.fixture
def broker(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as running:
        yield running


def resolve(folder, keys):
    (folder / "p.toml").write_text(f"[stages]\n[mqtt]\n{keys}")
    return Broker.of(read_plant(folder / "p.toml").mqtt, folder / "p.toml")


@pytest.fixture
def connect(broker, tmp_path):
    address = resolve(tmp_path, f'url = "{broker.url}"\ntopics = ["t"]')

    @asynccontextmanager
    async def session(version5=True, pause_at=None):
        got = []

        def receive(delivery, client):
            got.append(delivery)
            if len(got) == pause_at:
                client.read(False)

        async with Client(address, version5=version5, session="s", receive=receive) as client:
            await client.subscribe("t", 1)
            yield client, got

    return session


@pytest.mark.parametrize("version5", [True, False])
async def test_what_was_not_acknowledged_comes_again(broker, connect, version5):
    async with connect(version5) as (client, got):
        await asyncio.to_thread(broker.publish, "t", range(5))
        await asyncio.to_thread(wait_for, lambda: len(got) == 5)
        client.acknowledge(delivery.packet for delivery in got[:3])
        await client.subscribe("t", 1)  # once it has answered, the broker has read those too
    async with connect(version5) as (client, got):
        await asyncio.to_thread(wait_for, lambda: len(got) >= 2)
    assert [(d.message.payload, d.again) for d in got] == [(b"3", True), (b"4", True)]


async def test_nothing_is_read_while_paused_and_nothing_is_dropped(broker, connect):
    async with connect(pause_at=10) as (client, got):
        client.read(False)
        await asyncio.to_thread(broker.publish, "t", range(3000))
        assert not got
        client.read(True)
        await asyncio.to_thread(wait_for, lambda: len(got) >= 10)
        assert len(got) == 10  # though more had been fetched from the socket
        client.read(True)
        await asyncio.to_thread(wait_for, lambda: len(got) == 3000)
    assert [int(delivery.message.payload) for delivery in got] == list(range(3000))


async def test_packet_past_the_limit_is_never_read_and_the_stream_goes_on(
    broker, connect, monkeypatch
):
    monkeypatch.setattr(module, "MAX_PACKET", 1000)
    async with connect() as (_, got):
        await asyncio.to_thread(broker.publish, "t", [b"a", b"x" * 2000, b"b"])
        await asyncio.to_thread(wait_for, lambda: len(got) == 2)
    assert [delivery.message.payload for delivery in got] == [b"a", b"b"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "mqtt.topics: Name the topics"),
        ('url = "mqtt://me:s3cret@host"', "mqtt.url: Keep the login out"),
        ('url = "host:1883"', "mqtt.url: Write it like"),
        ('url = "mqtt://host:port"', "mqtt.url: Write it like"),
        ('password = "s3cret"', "Did you mean 'password_"),
        ('topics = ["$share/g/t"]', "splits the stream"),
        ('topics = ["a/#/b"]', "# must come last"),
        ('events_topic = "a/+"', "mqtt.events_topic: "),
        ('ca_file = "ca"', "mqtts://"),
        ('topics = ["t"]\nusername = "u"\npassword_env = "s3cret"', "No environment variable"),
        ('topics = ["t"]\nusername = "u"\npassword_file = "none"', "password_file: Cannot read"),
        ('topics = ["t"]\nurl = "mqtts://host"\nca_file = "p.toml"', "not a certificate"),
    ],
)
def test_mistake_names_the_file_and_key_but_no_password(tmp_path, keys, words):
    with pytest.raises(InputError, match=r"p\.toml") as caught:
        resolve(tmp_path, keys)
    assert words in str(caught.value)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("qos", [0, 1])
async def test_properties_of_any_length_are_not_taken_for_the_payload(connect, qos):
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("note", "x" * 20_000)
    async with connect() as (client, got):
        publisher = aiomqtt.Client(
            client._hostname, client._port, protocol=aiomqtt.ProtocolVersion.V5
        )
        async with publisher:
            await publisher.publish("t", b"\0\1", qos, properties=properties)
            await publisher.publish("t", b"", qos)
        await asyncio.to_thread(wait_for, lambda: len(got) == 2)
    found = [(d.message.topic, d.message.payload, bool(d.packet), d.again) for d in got]
    assert found == [("t", b"\0\1", qos, False), ("t", b"", qos, False)]
