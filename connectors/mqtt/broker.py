"""A plant file's [mqtt] table, resolved into an address, a login and topics."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from connectors.mqtt.settings import PORTS, MqttSettings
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
    def of(cls, settings: MqttSettings | None, file: Path) -> "Broker":
        """Read the password and certificates that a plant file names."""
        with blaming(file):
            if settings is None or not settings.topics:
                problem = 'Name the topics of the samples, such as topics = ["plant/unit/samples"].'
                raise SettingError(["mqtt", "topics"], problem)
            url = urlsplit(settings.url)
            keys = [key for key in ("ca_file", "cert_file", "key_file") if getattr(settings, key)]
            return cls(
                settings,
                url.hostname or "",
                url.port or PORTS[url.scheme],
                _password(file, settings),
                tuple(_read(file, settings, key) for key in keys),
                _tls(file, settings) if url.scheme == "mqtts" else None,
            )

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


def _beside(file: Path, name: str) -> Path:
    return file.parent / Path(name).expanduser()


def _read(file: Path, settings: MqttSettings, key: str) -> bytes:
    path = _beside(file, getattr(settings, key))
    try:
        return path.read_bytes()
    except OSError as error:
        raise SettingError(["mqtt", key], f"Cannot read {path}: {error.strerror}.") from None


def _password(file: Path, settings: MqttSettings) -> str | None:
    if settings.password_file:
        text = _read(file, settings, "password_file").decode("utf-8-sig", errors="replace")
        return re.sub(r"[\r\n]+$", "", text)
    if settings.password_env and settings.password_env not in os.environ:
        # The name is not quoted, in case it is the password itself.
        raise SettingError(["mqtt", "password_env"], "No environment variable has this name.")
    return os.environ[settings.password_env] if settings.password_env else None


def _tls(file: Path, settings: MqttSettings) -> ssl.SSLContext:
    try:
        authority = _beside(file, settings.ca_file) if settings.ca_file else None
        context = ssl.create_default_context(cafile=authority)
    except OSError:
        raise SettingError(["mqtt", "ca_file"], "It is not a certificate in PEM form.") from None
    if settings.cert_file:
        key = _beside(file, settings.key_file) if settings.key_file else None
        try:
            context.load_cert_chain(_beside(file, settings.cert_file), key, password="")
        except OSError:
            problem = "It must be a PEM certificate, with a matching key that has no passphrase."
            raise SettingError(["mqtt", "cert_file"], problem) from None
    return context
