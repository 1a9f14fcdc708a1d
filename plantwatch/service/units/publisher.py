"""A unit's link to its broker, on which it also publishes its state and its events."""

import asyncio
import json
from collections.abc import Awaitable, Callable

from aiomqtt import MqttError
from structlog.typing import FilteringBoundLogger

from connectors.mqtt.broker import Broker
from connectors.mqtt.client import Client
from connectors.mqtt.link import Link
from connectors.source import backoff
from connectors.storage.store import StoreError
from plantwatch.service.units.intake import Intake
from plantwatch.service.units.worker import Worker, wait_for


class Publisher(Link):
    """Its session's name, and how far the events have got, are in the unit's store."""

    def __init__(
        self,
        broker: Broker,
        worker: Worker,
        intake: Intake,
        tell: Callable[[str, str], Awaitable[None]],
        state: Callable[[], str],
        log: FilteringBoundLogger,
    ) -> None:
        self._worker, self._tell, self._state = worker, tell, state
        facts = worker.store.facts
        session = f"plantwatch{facts['session']}"  # within what every broker allows
        will = worker.setup.file.topic("status"), self._status("offline")
        super().__init__(broker, session, will, intake.receive, intake.room, log)
        before = json.loads(facts.get("topics", "[]"))
        self.stale = [old for old in before if old not in broker.settings.topics]
        self._wake = asyncio.Event()
        self._leaving = False
        self._published_state = self._told_rival = ""
        self._retry_at, self._retries = 0.0, backoff(0.1, 60.0)

    def look(self) -> None:
        """Publish whatever is new."""
        store = self._worker.store
        if store.last_event > store.facts["published"] or self._state() != self._published_state:
            self._wake.set()

    def leave(self) -> None:
        self._leaving = True
        self._wake.set()

    async def work(self, client: Client) -> None:
        file, store = self._worker.setup.file, self._worker.store
        self._published_state, topics = "", json.dumps(self.broker.settings.topics)
        while True:
            self._wake.clear()
            last = self._leaving
            if (state := self._state()) != self._published_state:
                # At QoS 0, which a broker that forbids the topic passes over.
                client.send(file.topic("status"), self._status(state), retain=True)
                self._published_state = state
            try:
                await self._check_session()
                if store.facts.get("topics") != topics:
                    await asyncio.to_thread(store.note, "topics", topics)
                await self._publish_events(client, file.topic("events"))
            except StoreError as error:
                self._log.error("cannot keep track of published events", reason=str(error))
                await asyncio.sleep(0 if last else 5)
            if last:
                return
            unpublished = store.last_event > store.facts["published"]
            await wait_for(self._wake, 2 if unpublished or self.rival else 60)

    def _status(self, state: str) -> str:
        name = self._worker.setup.file.plant.name
        return json.dumps({"unit": name, "online": state != "offline", "state": state})

    async def _check_session(self) -> None:
        """Tell of a session that the broker no longer had, and of another client with our id."""
        facts, session = self._worker.store.facts, f"{self.url} {self.session}"
        known = facts.get("client", session if "topics" in facts else "")  # format 1 has no client
        lost, self.began_afresh = self.began_afresh and known == session, False
        rival, self._told_rival = self.rival if not self._told_rival else "", self.rival
        if rival:
            await self._tell("client_id", rival)
        elif lost and not self.rival:
            await self._tell(
                "session",
                "The broker no longer had this unit's session, so what was sent while it was away "
                "is lost. The broker has restarted without persistence, or the session expired.",
            )
        if facts.get("client") != session:
            await asyncio.to_thread(self._worker.store.note, "client", session)

    async def _publish_events(self, client: Client, topic: str) -> None:
        store, clock = self._worker.store, asyncio.get_running_loop().time
        while store.last_event > store.facts["published"] and clock() >= self._retry_at:
            if not (entries := await asyncio.to_thread(store.outbox, "published")):
                return
            # Some brokers refuse by hanging up. Waiting lets samples come in meanwhile.
            self._retry_at = clock() + next(self._retries)
            try:
                refusal = await client.deliver((topic, entry.body) for entry in entries)
            except MqttError:
                refusal = "It hung up. If that goes on, check its access list."
            if refusal:
                self._log.error("the broker did not take events", topic=topic, reason=refusal)
                return
            self._retry_at, self._retries = 0.0, backoff(0.1, 60.0)
            await asyncio.to_thread(store.note, "published", entries[-1].number)
