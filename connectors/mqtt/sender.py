"""Publishing with no session, as `plantwatch publish` does."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import aiomqtt

from connectors.mqtt.broker import Broker
from connectors.mqtt.client import UNSUPPORTED_VERSION, Client, refused
from connectors.source import backoff

PATIENCE = 60.0  # seconds for which a broker that was there may be away


class Sender:
    """Sends again what was not confirmed when a connection broke."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._version5 = broker.settings.protocol != "3.1.1"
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
        try:
            self._client = await Client(self._broker, version5=self._version5).__aenter__()
        except aiomqtt.MqttError as error:
            if self._version5 and self._broker.settings.protocol == "auto":
                self._version5 = not refused(error, UNSUPPORTED_VERSION)
                if not self._version5:
                    return await self._connect()
            raise
        return self._client

    def _failure(self, error: Exception) -> ConnectionError:
        return ConnectionError(
            f"No connection to {self._broker.settings.url}: {error}.{self._broker.advice(error)} "
            "Is the broker running, is the [mqtt] table right, and may this login publish?"
        )
