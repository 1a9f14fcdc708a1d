"""A client of a running service's API, for Python programs and `ctl` alike."""

import getpass
import json
import os
import ssl
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from monitor.core.errors import InputError
from plantwatch.service.folder import DEFAULT_ADDRESS, SYSTEM, StateFolder, configured_token

Json = dict[str, Any]


class Control:
    """With no arguments it finds a service on this machine, and its token, by its state folder.

    Each change returns the events that it made, and is recorded as done `by` this user.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        state: str | os.PathLike[str] | None = None,
        token: str | None = None,
        by: str | None = None,
    ) -> None:
        url = url and (url if "://" in url else f"http://{url}").rstrip("/")
        folders = [StateFolder.at(state), *([] if state else [StateFolder(SYSTEM)])]
        # A folder's token goes to no other service than its own, unless the user names both.
        own = url and url.replace("//localhost:", "//127.0.0.1:")
        found = [f for f in folders if (at := f.read("address")) and (state or own in (None, at))]
        if state and not found and not url:
            raise InputError(f"{state}: No service has run with this state folder.")
        self.url = url or (found[0].read("address") if found else f"http://{DEFAULT_ADDRESS}")
        self._token = token or configured_token(None) or (found[0].read("token") if found else "")
        self._certificate = found[0].read("certificate") if found else ""
        self.by = by or ""
        with suppress(KeyError, OSError):  # a container's user may have no name
            self.by = by or getpass.getuser()

    def units(self) -> list[Json]:
        return self._list("units")

    def alarms(self, unit: str | None = None) -> list[Json]:
        return self._list("alarms", unit=unit)

    def instruments(self, unit: str | None = None) -> list[Json]:
        """Return the instruments in the order to inspect them."""
        return self._list("instruments", unit=unit)

    def accounts(
        self, unit: str | None = None, *, since: str | None = None, until: str | None = None
    ) -> list[Json]:
        """Return the accounting table, from and until these days, written like "2025-03-12"."""
        return self._list("accounts", unit=unit, until=until, **{"from": since})  # type: ignore[arg-type]

    def events(
        self, unit: str | None = None, limit: int = 100, *, audit: bool = False
    ) -> list[Json]:
        """Return the latest events, newest first; with `audit`, only what people did."""
        return self._list("events", "audit" if audit else "events", unit=unit, limit=limit)

    def act(
        self,
        action: str,
        target: str,
        unit: str | None = None,
        *,
        duration: str | float = 0,
        note: str = "",
    ) -> list[Json]:
        """Act: "acknowledge", "shelve", "unshelve", "remove_from_service", "return_to_service"."""
        return self._change("actions", unit, note, action=action, target=target, duration=duration)

    def inspect(
        self, tag: str, unit: str | None = None, *, failed: bool, note: str = ""
    ) -> list[Json]:
        """Record an inspection. An instrument that had failed is taken to be repaired."""
        return self._change("inspections", unit, note, tag=tag, failed=failed)

    def relearn(self, unit: str | None = None, *, note: str = "") -> list[Json]:
        """Drop a model that the unit learned by itself, and learn from its next samples."""
        return self._change("relearn", unit, note)

    def accept(self, alarm: str, unit: str | None = None, *, note: str = "") -> list[Json]:
        """Take the operation behind a process or drift alarm as normal. `rollback` undoes it."""
        return self._change("accept", unit, note, alarm=alarm)

    def name_fault(
        self,
        name: str,
        unit: str | None = None,
        *,
        alarm: str = "process",
        since: str | None = None,
        until: str | None = None,
        note: str = "",
    ) -> list[Json]:
        """Name an alarm's latest episode, or else a period, so that it is known if it returns."""
        period = {"from": since, "until": until}
        return self._change("faults", unit, note, name=name, alarm=alarm, **period)

    def models(self, unit: str | None = None) -> Json:
        """Return the versions as "models", the known "faults", and how the last "refit" stands."""
        return self._ask(f"models?{urlencode({'unit': unit or ''})}", None)

    def refit(
        self,
        unit: str | None = None,
        *,
        since: str | None = None,
        until: str | None = None,
        trial: bool = False,
        wait: bool = True,
        note: str = "",
    ) -> Json:
        """Fit a model from the archive, and return the evidence. It takes over unless on trial."""
        fields = {"from": since, "until": until, "trial": trial}
        found: Json = self._ask("refit", {"unit": unit, "by": self.by, "note": note, **fields})
        asked, status = found["refit"]["asked"], found["refit"]
        while wait and status["state"] in ("waiting", "running"):
            time.sleep(0.3)
            if not (status := self.models(unit)["refit"]) or status["asked"] != asked:
                raise OSError("The service no longer knows of this refit. See `ctl models`.")
        if status["state"] == "failed":
            raise InputError(f"The refit has failed, and the model is kept. {status['message']}")
        return {"unit": found["unit"], **status}

    def rollback(
        self, unit: str | None = None, *, version: int | None = None, note: str = ""
    ) -> list[Json]:
        """Go back to the model before this one, or to any version that is kept."""
        return self._change("rollback", unit, note, version=version)

    def reload(self) -> list[str]:
        """Read the plant files and models again, and return the units' names."""
        return list(self._ask("reload", {})["units"])

    def _list(self, key: str, path: str = "", **query: object) -> list[Json]:
        given = urlencode({name: value for name, value in query.items() if value is not None})
        return list(self._ask(f"{path or key}?{given}", None)[key])

    def _change(self, path: str, unit: str | None, note: str, **fields: object) -> list[Json]:
        return list(
            self._ask(path, {"unit": unit, "by": self.by, "note": note, **fields})["events"]
        )

    def _ask(self, path: str, body: Json | None) -> Json:
        try:
            status, text = self._exchange(path, body)
            answer = dict(json.loads(text))
        except (OSError, HTTPException, json.JSONDecodeError, TypeError) as error:
            raise ConnectionError(
                f"No plantwatch answers at {self.url} ({error}). Start it with `plantwatch run`, "
                "or say where it is with --state or --url."
            ) from None
        if status == 401:
            raise InputError(
                "The service wants its token. Name its state folder with --state, as a user who "
                "may read it, or give the token with --token-file or PLANTWATCH_TOKEN."
            )
        if status != 200:
            raise (InputError if status < 500 else OSError)(answer.get("error", text))
        return answer

    def _exchange(self, path: str, body: Json | None) -> tuple[int, str]:
        # http.client, since it follows no redirect and takes no proxy, where the token could go.
        try:
            url = urlsplit(self.url)
            host = url.hostname or ""
            if {"http": False, "https": True}[url.scheme]:
                tls = _trusting(self._certificate)
                connection: HTTPConnection = HTTPSConnection(
                    host, url.port, timeout=120, context=tls
                )
            else:
                connection = HTTPConnection(host, url.port, timeout=120)
        except (KeyError, ValueError, HTTPException):
            raise InputError(f"{self.url!r} is not like http://{DEFAULT_ADDRESS}.") from None
        with closing(connection):
            path = f"{url.path}/api/v1/{path}"
            headers = {"Authorization": f"Bearer {self._token}"}  # it also stands for a login
            if body is None:
                connection.request("GET", path, headers=headers)
            else:
                headers["Content-Type"] = "application/json"
                connection.request("POST", path, json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode(errors="replace")


def _trusting(certificate: str) -> ssl.SSLContext:
    """Trust the certificate in the service's state folder alone, or else the system's."""
    context = ssl.create_default_context(cadata=certificate or None)
    if certificate:  # which need not name the loopback address, nor be an authority's
        context.check_hostname, context.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
