"""Passwords, tokens and certificates, which a plant file names and never holds."""

import codecs
import os
import ssl
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from monitor.core.errors import InputError, SettingError
from monitor.plant.settings import Settings

MAX_BYTES = 2**20


def split_url(url: str, schemes: tuple[str, ...], example: str, login: str) -> SplitResult:
    """Check an address. No message quotes it, as it may hold a password."""
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna")
        valid = parts.scheme in schemes and host and parts.port != 0 and url.isprintable()
        if valid and "@" not in parts.netloc:
            return parts
    except ValueError:
        pass
    raise InputError(f"Keep the login out of the URL: use {login}." if "@" in url else example)


def check_login(settings: Settings) -> None:
    """Check the keys that [mqtt] and [opcua] share."""
    given = {key for key, value in settings if value}
    if {"password_file", "password_env"} <= given:
        raise SettingError(["password_env"], "Give either this or password_file.")
    if given & {"password_file", "password_env"} and "username" not in given:
        raise SettingError(["username"], "A password needs a username. Add it.")
    if "key_file" in given and "cert_file" not in given:
        raise SettingError(["cert_file"], "A key needs its certificate. Add it.")


def as_text(data: bytes) -> str:
    """Decode a secret's file, which PowerShell writes as UTF-16, less its line ending."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeError:  # as older editors there save it
        text = data.decode("cp1252", errors="replace")
    return text.rstrip("\r\n")


class Credentials:
    """Reads what the keys of one table name, from beside the plant file or the environment."""

    def __init__(self, file: Path, table: str, settings: Settings) -> None:
        self._file, self._table, self._keys = file, table, dict(settings)

    def path(self, key: str) -> Path | None:
        name = self._keys.get(key)
        return self._file.parent / Path(name).expanduser() if name else None

    def read(self, key: str) -> bytes:
        """Return the file that a key names, or nothing if it names none."""
        if not (path := self.path(key)):
            return b""
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise self.error(key, f"Cannot read {path}: {error.strerror}.") from None
        if len(data) > MAX_BYTES:
            raise self.error(key, f"{path} has over 1 MB. Is it the right file?")
        return data

    def secret(self, name: str) -> str | None:
        """Return what `<name>_file` or `<name>_env` holds."""
        if self._keys.get(f"{name}_file"):
            return as_text(self.read(f"{name}_file"))
        if (variable := self._keys.get(f"{name}_env")) and variable not in os.environ:
            # The name is not quoted, in case it is the secret itself.
            raise self.error(f"{name}_env", "No environment variable has this name.")
        return os.environ[variable] if variable else None

    def tls(self) -> ssl.SSLContext:
        """Trust `ca_file` or else the system's authorities, and show any `cert_file`."""
        try:
            context = ssl.create_default_context(cafile=self.path("ca_file"))
        except OSError:
            raise self.error("ca_file", "It is not a certificate in PEM form.") from None
        if certificate := self.path("cert_file"):
            try:
                context.load_cert_chain(certificate, self.path("key_file"), password="")
            except OSError:
                problem = "It must be a PEM certificate, with its key that has no passphrase."
                raise self.error("cert_file", problem) from None
        return context

    def error(self, key: str, problem: str) -> SettingError:
        return SettingError([self._table, key], problem)
