"""A unit's lasting session with its broker."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable, Sequence

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions
from structlog.typing import FilteringBoundLogger

from connectors.mqtt.broker import Broker
from connectors.mqtt.client import (
    NO_QOS,
    NO_RETAIN,
    UNSUPPORTED_VERSION,
    Client,
    ClosedError,
    HungUpError,
    TakenOverError,
    refused,
)
from connectors.source import STEADY, Source, backoff
from connectors.storage.store import Delivery

CLOSURES = 3  # connections in a row, each soon closed with no reason, that point to a rival


class Link(Source):
    """Connects, subscribes, and does so again whenever the connection breaks."""

    kind = "mqtt"

    def __init__(
        self,
        broker: Broker,
        session: str,
        will: tuple[str, str],
        receive: Callable[[Delivery, Client], None],
        room: asyncio.Event,
        log: FilteringBoundLogger,
    ) -> None:
        super().__init__(broker.settings.url, log)
        self.broker = broker
        self.session = broker.settings.client_id or session
        self.client: Client | None = None
        """The connection, while it is up and subscribed."""
        self.stale: Sequence[str] = ()
        """Topics that are no longer wanted, to which the session may still be subscribed."""
        self.began_afresh = False
        """Whether the broker has been found with no session for us. The caller resets it."""
        self.rival = ""
        """What shows that another client has our id, until a connection lasts again."""
        self._closures = 0
        self._will_qos, self._will_retained = 1, True
        self._will, self._receive, self._room = will, receive, room
        self._version5 = broker.settings.protocol != "3.1.1"

    @abstractmethod
    async def work(self, client: Client) -> None:
        """Use a connection. When this returns, the link ends."""

    async def run(self) -> None:
        clock, waits = asyncio.get_running_loop().time, backoff()
        while True:
            await self._room.wait()
            began = clock()
            try:
                await self._connect()
            except* aiomqtt.MqttError as errors:
                self._note(errors.exceptions[0])
            else:
                return
            if clock() - began > STEADY:
                waits = backoff()
            await asyncio.sleep(next(waits))

    async def _connect(self) -> None:
        client = Client(
            self.broker,
            version5=self._version5,
            session=self.session,
            will=aiomqtt.Will(*self._will, qos=self._will_qos, retain=self._will_retained),
            receive=self._receive,
        )
        await client.__aenter__()
        self._will_qos, self._will_retained = 1, True  # the next broker may be able to do more
        self.began_afresh |= not client.session_present
        lasted = asyncio.get_running_loop().call_later(STEADY, self._forget_rival)
        try:
            async with asyncio.TaskGroup() as tasks:
                watch = tasks.create_task(client.lost())
                await self._subscribe(client)
                self.client = client
                self._note_connection(client_id=self.session)
                await self.work(client)
                client.send(*self._will, retain=True)
                watch.cancel()
            await client.__aexit__(None, None, None)
        finally:
            self.client = None
            lasted.cancel()
            client.abort()

    def _forget_rival(self) -> None:
        self._closures, self.rival = 0, ""

    async def _subscribe(self, client: Client) -> None:
        # The answers may come behind a long queue of messages. Keepalive notices a dead broker.
        forever = float("inf")
        if self.stale:
            await client.unsubscribe(list(self.stale), timeout=forever)
        for topic in self.broker.settings.topics:
            qos = 0 if topic.startswith("spBv1.0/") else 1  # as Sparkplug B prescribes
            if self._version5:
                # Retained messages only for a new subscription: they could overtake the queue.
                options = SubscribeOptions(qos, noLocal=True, retainHandling=1)
                (code,) = await client.subscribe(topic, options=options, timeout=forever)
            else:
                (code,) = await client.subscribe(topic, qos, timeout=forever)
            if (granted := int(getattr(code, "value", code))) > 2:  # type: ignore[arg-type]
                raise aiomqtt.MqttError(f"It refuses the subscription to {topic}: {code}")
            if granted < qos:
                self._log.warning(
                    "the broker grants only QoS 0, so samples can be lost", topic=topic
                )

    def _note(self, error: Exception) -> None:
        if self.broker.settings.protocol == "auto" and refused(error, UNSUPPORTED_VERSION):
            self._version5 = not self._version5
        elif refused(error, NO_QOS):
            self._will_qos = 0
        elif refused(error, NO_RETAIN):
            self._will_retained = False
        elif isinstance(error, HungUpError) and not self._version5:  # its only way to say so
            self._will_retained = not self._will_retained
        # Older brokers, and all under MQTT 3.1.1, do not say that the session was taken over.
        self._closures = self._closures + 1 if isinstance(error, ClosedError) else 0
        if isinstance(error, TakenOverError):
            self.rival = self._about_rival("The broker says that")
        elif self._closures >= CLOSURES:
            self.rival = self._about_rival("The broker keeps hanging up, most likely because")
        cause = self.rival if isinstance(error, TakenOverError | ClosedError) else ""
        self._note_failure("broker", f"{cause or error}{self.broker.advice(error)}")

    def _about_rival(self, lead: str) -> str:
        return (
            f"{lead} another client has the same client id, {self.session!r}, and takes part of "
            "the messages. Stop the other, or give each its own mqtt.client_id."
        )
