"""A plant file's [mqtt] table, resolved into an address, a login and topics."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from connectors.credentials import Credentials
from connectors.mqtt.settings import PORTS, SECURE, MqttSettings
from monitor.core.errors import SettingError, blaming

# What OpenSSL says of a certificate that only its strict checks refuse.
_STRICT = re.compile(
    "Missing (Authority|Subject) Key Identifier|does not include key usage extension|"
    "not marked critical|Key Identifier marked critical|Empty Subject Alternative Name|"
    "Path length (invalid|given)|keyCertSign invalid|requires at least X509v3|invalid CA cert"
)


@dataclass(frozen=True)
class Broker:
    """All that is needed to connect. Two are equal if a connection to one serves the other."""

    settings: MqttSettings
    host: str
    port: int
    password: str | None = field(repr=False)
    certificates: tuple[bytes, ...] = field(repr=False)
    tls: ssl.SSLContext | None = field(compare=False)

    @classmethod
    def of(cls, settings: MqttSettings | None, file: Path, *, topics: bool = True) -> "Broker":
        """Read the password and certificates that a plant file names. It must name `topics`."""
        with blaming(file):
            if settings is None or (topics and not settings.topics):
                problem = 'Name the topics of the samples, such as topics = ["plant/unit/samples"].'
                raise SettingError(["mqtt", "topics"], problem)
            url, named = urlsplit(settings.url), Credentials(file, "mqtt", settings)
            return cls(
                settings,
                url.hostname or "",
                url.port or PORTS[url.scheme],
                named.secret("password"),
                tuple(map(named.read, ("ca_file", "cert_file", "key_file"))),
                named.tls() if url.scheme in SECURE else None,
            )

    @property
    def websocket_path(self) -> str | None:
        url = urlsplit(self.settings.url)
        return url.path or "/mqtt" if url.scheme.startswith("ws") else None

    def advice(self, error: Exception) -> str:
        """Explain a failure to connect that other clients of the same broker do not have."""
        strict = self.tls and self.tls.verify_flags & ssl.VERIFY_X509_STRICT
        if not (strict and _STRICT.search(str(error))):
            return ""
        return (
            " From 3.13 on, Python holds certificates strictly to RFC 5280, so it refuses some "
            "that other clients accept. Issue them again: the authority's with critical "
            "basicConstraints, keyUsage and subjectKeyIdentifier, and the broker's with "
            "authorityKeyIdentifier. Until then, run plantwatch on Python 3.12."
        )
