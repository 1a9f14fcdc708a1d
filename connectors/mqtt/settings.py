"""A plant file's [mqtt] table."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from connectors.credentials import check_login, split_url
from monitor.core.errors import InputError, SettingError
from monitor.core.times import DAY
from monitor.plant.settings import Duration, Settings

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
SECURE = ("mqtts", "wss")


def _check_text(topic: str) -> str:
    if not 0 < len(topic) <= 1000 or re.search(r"[\x00-\x1f\x7f-\x9f]", topic):
        raise InputError("A topic has 1 to 1,000 characters, and no control character.")
    return topic


def _check_filter(topic: str) -> str:
    if topic.startswith(("$share/", "$queue/")):
        raise InputError(
            "A shared subscription splits the stream, which ruins a moving window. "
            "Name the topic itself."
        )
    if not re.fullmatch(r"((\+|[^+#/]*)/)*(\+|#|[^+#/]*)", _check_text(topic)):
        raise InputError(f"In {topic!r}, + and # must each fill a level, and # must come last.")
    return topic


def _check_name(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise InputError("A topic to publish on cannot have the wildcards + and #.")
    return _check_text(topic)


Filter = Annotated[str, AfterValidator(_check_filter)]
Topic = Annotated[str, AfterValidator(_check_name)]
Protocol = Annotated[
    Literal["auto", "5", "3.1.1"],
    BeforeValidator(str, json_schema_input_type=Literal["auto", "5", "3.1.1", 5]),
]


class MqttSettings(Settings):
    """Where a unit's samples come from, and where its events go."""

    url: str = "mqtt://127.0.0.1:1883"
    """The broker: mqtt://HOST:PORT, mqtts:// for TLS, or ws:// and wss:// with any path."""
    topics: tuple[Filter, ...] = ()
    """The topics that carry the unit's samples. They may have the wildcards + and #."""
    output_topic: Topic | None = None
    """The start of the topics that plantwatch publishes on. By default plantwatch/<name>."""
    events_topic: Topic | None = None
    """The topic for events. By default <output_topic>/events."""
    statistics: bool = False
    """Whether to publish every sample's statistics, on <output_topic>/statistics."""
    silence: Annotated[Duration, Field(gt=0)] | None = None
    """The time with no sample that raises an alarm. By default 10 periods, and at least 20 s."""

    username: str | None = None
    """The name to log in with."""
    password_file: str | None = None
    """A file that holds the password."""
    password_env: str | None = None
    """An environment variable that holds the password."""
    ca_file: str | None = None
    """The authority that signed the broker's certificate. By default the system's are trusted."""
    cert_file: str | None = None
    """A client certificate, in PEM form."""
    key_file: str | None = None
    """The client certificate's key, unless `cert_file` holds it too."""

    protocol: Protocol = "auto"
    """The MQTT version. "auto" tries 5, and then 3.1.1 if the broker refuses it."""
    client_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Names the session at the broker. By default one is made up and kept in the unit's store."""
    keepalive: Annotated[Duration, Field(ge=1, le=65_535)] = 15.0
    """A connection that answers nothing for twice this time is taken to be dead."""
    session_expiry: Annotated[Duration, Field(ge=1)] = 14 * DAY
    """How long an MQTT 5 broker keeps messages while plantwatch is away."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        example = (
            'Write it like "mqtt://host:1883", "mqtts://host:8883" for TLS, '
            'or "wss://host:443/mqtt" for WebSockets.'
        )
        parts = split_url(url, tuple(PORTS), example, "username, and password_file or password_env")
        if "?" in url or not (parts.path in ("", "/") or parts.scheme.startswith("ws")):
            raise InputError(example)
        return url

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        check_login(self)
        if (self.ca_file or self.cert_file) and urlsplit(self.url).scheme not in SECURE:
            problem = "Certificates need TLS. Start the URL with mqtts:// or wss://."
            raise SettingError(["url"], problem)
        return self

    def topic(self, unit: str, leaf: str) -> str:
        """Return the topic on which a unit publishes its events, its status or a stage's values."""
        if leaf == "events" and self.events_topic:
            return self.events_topic
        return f"{self.output_topic or f'plantwatch/{_level(unit)}'}/{_level(leaf)}"


def _level(name: str) -> str:
    """Make one level of a topic from any text.

    >>> _level("Kühler 2/3 #1")
    'Kühler 2%2F3 %231'
    """
    return "".join(quote(c, safe="") if c in "/+#%" or not c.isprintable() else c for c in name)
