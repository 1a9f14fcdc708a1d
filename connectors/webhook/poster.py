"""Posting a unit's events from its outbox: in order, each at least once."""

import asyncio
import json
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
from structlog.typing import FilteringBoundLogger

from connectors.credentials import Credentials
from connectors.source import backoff
from connectors.storage.store import Entry, Store, StoreError
from connectors.webhook.settings import WebhookSettings, check_url
from monitor.core.errors import InputError, blaming

PATIENCE = 15.0  # seconds for an answer
LONGEST_WAIT = 30.0  # between two tries, unless the receiver asks for more
REFUSALS = 5  # of one event, after which the next ones are tried

_ABOUT_THE_EVENT = (400, 413, 422)


@dataclass(frozen=True)
class Hook:
    """A [webhook] table, with its secrets read."""

    settings: WebhookSettings
    url: str = field(repr=False)
    token: str | None = field(repr=False)
    authority: bytes = field(repr=False)
    """What `ca_file` holds, so that a reload sees when that has changed."""
    tls: ssl.SSLContext | None = field(compare=False)

    @classmethod
    def of(cls, settings: WebhookSettings, file: Path) -> "Hook":
        named = Credentials(file, "webhook", settings)
        with blaming(file):
            url, token = (settings.url or named.secret("url") or "").strip(), named.secret("token")
            try:
                check_url(url)
            except InputError as error:
                key = "url_file" if settings.url_file else "url_env"
                raise named.error(key, f"It holds no address. {error}") from None
            if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
                key = "token_file" if settings.token_file else "token_env"
                raise named.error(key, "A token is one word of ASCII characters.")
            tls = named.tls() if urlsplit(url).scheme == "https" else None
            return cls(settings, url, token, named.read("ca_file"), tls)

    def body(self, entry: Entry) -> str:
        if self.settings.format == "event":
            return entry.body
        event = json.loads(entry.body)
        line = "{unit}: {alarm} {kind} at {time}. {message}".format_map(event)
        # Chat services take <...> for links and mentions.
        return json.dumps({"text": line.replace("<", "‹").replace(">", "›")})


class Poster:
    """Moves the store's cursor "posted" as the receiver takes events."""

    def __init__(self, hook: Hook, store: Store, log: FilteringBoundLogger) -> None:
        self.problem = ""
        """Why the last try failed."""
        self.failures = self.passed_over = 0
        self.wake = asyncio.Event()
        self._hook, self._store, self._log = hook, store, log
        self._leaving = False
        self._refusals = 0
        self._asked_wait = 0.0

    @property
    def waiting(self) -> int:
        return max(0, self._store.last_event - int(self._store.facts["posted"]))

    def leave(self) -> None:
        """End `run` once all is posted."""
        self._leaving = True
        self.wake.set()

    async def run(self) -> None:
        waits = backoff(0.2, LONGEST_WAIT)
        while True:
            self.wake.clear()
            before = self._store.facts["posted"]
            if self.waiting and not await self._post_all():
                if self._store.facts["posted"] != before:
                    waits = backoff(0.2, LONGEST_WAIT)
                await asyncio.sleep(max(next(waits), self._asked_wait))
            elif self._leaving:
                return
            else:
                waits = backoff(0.2, LONGEST_WAIT)
                await self.wake.wait()

    async def _post_all(self) -> bool:
        store, timeout = self._store, aiohttp.ClientTimeout(PATIENCE)
        try:
            async with aiohttp.ClientSession(timeout=timeout) as session:
                while entries := await asyncio.to_thread(store.outbox, "posted"):
                    if not await self._post_some(session, entries):
                        return False
        except StoreError as error:
            self._log.error("cannot keep track of posted events", reason=str(error))
            return False
        return True

    async def _post_some(self, session: aiohttp.ClientSession, entries: list[Entry]) -> bool:
        """An event is passed over only if it is refused again and again, and a later is taken."""
        refused: list[int] = []
        for entry in entries:
            status = await self._post(session, entry)
            if status in _ABOUT_THE_EVENT:
                self._refusals += 1
                if self._refusals < REFUSALS or len(refused) >= REFUSALS:
                    return False
                refused.append(entry.number)
            elif status // 100 != 2:
                return False
            else:
                await asyncio.to_thread(self._store.note, "posted", entry.number)
                if refused:
                    self._log.error("the webhook refuses events, passed over", numbers=refused)
                self.passed_over += len(refused)
                self.problem, self._refusals, refused = "", 0, []
        return not refused

    async def _post(self, session: aiohttp.ClientSession, entry: Entry) -> int:
        """Return the answer's status, or 0 if there was none."""
        hook, status, self._asked_wait = self._hook, 0, 0.0
        headers = {"Content-Type": "application/json", "User-Agent": "plantwatch"}
        headers["Idempotency-Key"] = json.dumps(json.loads(entry.body)["id"])
        headers |= {"Authorization": f"Bearer {hook.token}"} if hook.token else {}
        try:
            async with session.post(
                hook.url,
                data=hook.body(entry).encode(),
                headers=headers,
                ssl=hook.tls or True,
                allow_redirects=False,  # which would turn it into a GET, or take the token away
            ) as answer:
                status, asked = answer.status, answer.headers.get("Retry-After", "")
            self._asked_wait = min(int(asked[:9]), 600) if asked.isdecimal() else 0
            cause = f"It answers with status {status}."
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # Only these name no more of the address than its host.
            plain = isinstance(error, aiohttp.ClientConnectorError)
            cause = str(error) if plain else f"It gave no answer ({type(error).__name__})."
        if status // 100 != 2:
            problem = f"The webhook at {urlsplit(hook.url).netloc} takes no events: {cause}"
            if problem != self.problem:
                self._log.warning("cannot post events, trying again", reason=problem)
            self.problem, self.failures = problem, self.failures + 1
        return status
