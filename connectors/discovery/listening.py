"""Listening to a broker for a while, with no session, so that no running unit misses anything."""

import asyncio
import time
from collections.abc import Callable, Iterable

import aiomqtt

from connectors.mqtt.broker import Broker
from connectors.mqtt.client import Client, refused
from connectors.mqtt.sender import connect
from connectors.payloads import Message
from connectors.storage.store import Delivery
from monitor.core.errors import InputError

MOST_MESSAGES = 200_000
MOST_BYTES = 256 * 2**20

_ABOUT_LOGIN = (4, 5, 134, 135)


async def listen(
    broker: Broker,
    seconds: float,
    take: Callable[[Message], None],
    requests: Callable[[int], Iterable[tuple[str, bytes]]],
    progress: Callable[[float], None] | None = None,
) -> list[Message]:
    """Hand on each message, and return them all. `requests` gives what to publish at a time."""
    messages: list[Message] = []
    size, url = 0, broker.settings.url

    def receive(delivery: Delivery, _: Client) -> None:
        nonlocal size
        if len(messages) < MOST_MESSAGES and size < MOST_BYTES:
            messages.append(delivery.message)
            size += len(delivery.message.payload)

    try:
        client = await connect(broker, receive)
        lost = asyncio.create_task(client.lost())
        try:
            for topic in broker.settings.topics:
                (code,) = await client.subscribe(topic, 0)
                if int(getattr(code, "value", code)) > 2:  # type: ignore[arg-type]
                    raise InputError(f"{url} refuses the topics {topic}. Name others with --topic.")
            began, done, share = time.monotonic(), 0, 0.0
            while share < 1:
                if (await asyncio.wait([lost], timeout=min(0.1, seconds)))[0]:
                    await lost
                for message in messages[done : (done := len(messages))]:
                    take(message)
                for request in requests(time.time_ns()):
                    client.send(*request)
                spent = (time.monotonic() - began) / seconds
                share = max(spent, done / MOST_MESSAGES, size / MOST_BYTES)
                if progress:
                    progress(min(share, 1))
            await client.__aexit__(None, None, None)
        finally:
            lost.cancel()
            lost.add_done_callback(lambda task: task.cancelled() or task.exception())
            client.abort()
    except aiomqtt.MqttError as error:
        if any(refused(error, reason) for reason in _ABOUT_LOGIN):
            what = "refuses this login" if broker.settings.username else "wants a login"
            raise InputError(f"{url} {what}. Check the user name and the password.") from None
        raise ConnectionError(f"No connection to {url}: {error}.{broker.advice(error)}") from None
    return messages[:done]
