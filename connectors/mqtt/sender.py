"""Publishing with no session, as `plantwatch publish` does."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import aiomqtt

from connectors.mqtt.broker import Broker
from connectors.mqtt.client import UNSUPPORTED_VERSION, Client, refused
from connectors.source import backoff
from connectors.storage.store import Delivery

PATIENCE = 60.0  # seconds for which a broker that was there may be away


async def connect(
    broker: Broker, receive: Callable[[Delivery, Client], None] = lambda *_: None
) -> Client:
    """Connect with no session, in the version of MQTT that the broker takes."""
    protocol = broker.settings.protocol
    try:
        return await Client(broker, version5=protocol != "3.1.1", receive=receive).__aenter__()
    except aiomqtt.MqttError as error:
        if protocol != "auto" or not refused(error, UNSUPPORTED_VERSION):
            raise
    return await Client(broker, version5=False, receive=receive).__aenter__()


class Sender:
    """Sends again what was not confirmed when a connection broke."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._client: Client | None = None

    async def __aenter__(self) -> Self:
        try:
            await self._connect()
        except aiomqtt.MqttError as error:
            raise self._failure(error) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._client:
            with suppress(aiomqtt.MqttError):
                await self._client.__aexit__(None, None, None)
            self._client.abort()

    async def send(self, messages: Sequence[tuple[str, str]]) -> None:
        """Publish in order, at QoS 1 if the broker has it, and wait until it has them all."""
        waits, waited = backoff(), 0.0
        while True:
            try:
                refusal = await (self._client or await self._connect()).deliver(messages)
                break
            except aiomqtt.MqttError as error:
                if self._client:
                    self._client.abort()
                self._client = None
                if waited > PATIENCE:
                    raise self._failure(error) from None
            await asyncio.sleep(wait := next(waits))
            waited += wait
        if refusal:
            raise PermissionError(f"The broker refuses messages on {messages[0][0]}: {refusal}.")

    async def _connect(self) -> Client:
        self._client = await connect(self._broker)
        return self._client

    def _failure(self, error: Exception) -> ConnectionError:
        return ConnectionError(
            f"No connection to {self._broker.settings.url}: {error}.{self._broker.advice(error)} "
            "Is the broker running, is the [mqtt] table right, and may this login publish?"
        )
