"""What protects the page and the API: tokens, logins, and TLS."""

import os
import re
import ssl
from pathlib import Path

from monitor.core.errors import InputError
from plantwatch.service.folder import StateFolder, configured_secret, configured_token

LOGIN_VARIABLE = "PLANTWATCH_LOGIN"
METRICS_VARIABLE = "PLANTWATCH_METRICS_TOKEN"

File = str | os.PathLike[str] | None


class Access:
    """Each secret comes from its file, or else from the `environment`."""

    def __init__(
        self,
        token_file: File = None,
        login_file: File = None,
        metrics_token_file: File = None,
        tls_cert: File = None,
        tls_key: File = None,
        *,
        environment: bool = True,
    ) -> None:
        if tls_key and not tls_cert:
            raise InputError("--tls-key needs its certificate. Add --tls-cert.")
        self.token = configured_token(token_file) if environment else ""
        self.logins: list[bytes] = []
        """Each as NAME:PASSWORD."""
        self.metrics_token = ""
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH) if tls_cert else None
        self._files = login_file, metrics_token_file, tls_cert, tls_key
        self._environment = environment
        self._certificate = ""
        self._folder: StateFolder | None = None
        self.read()

    def read(self) -> None:
        """Take the logins, the metrics' token and the certificate anew: all of them, or none."""
        login_file, metrics_file, certificate, key = self._files
        if not self._environment:
            return
        logins, token = _logins(login_file), configured_token(metrics_file, METRICS_VARIABLE)
        if self.tls and certificate:
            # A context that has refused a key is of no more use, so another one tries it first.
            for context in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), self.tls):
                self._certificate = _load(context, Path(certificate), Path(key or certificate))
        self.logins, self.metrics_token = logins, token
        if self._folder:
            self.leave_certificate_in(self._folder)

    def leave_certificate_in(self, folder: StateFolder) -> None:
        """Let `ctl` know the service, whoever signed its certificate."""
        self._folder = folder
        folder.write("certificate", self._certificate)

    def risks(self) -> str:
        """Say what others on the network could do."""
        found = [] if self.logins else ["Anyone who reaches the port can read: add --login-file."]
        if not self.tls:
            found.append("Logins, tokens and values travel unencrypted: add --tls-cert.")
        return " ".join(found)


def _logins(file: File) -> list[bytes]:
    text = configured_secret(file, LOGIN_VARIABLE, "login")
    lines = [line for line in re.split(r"[\r\n]+", text) if line.strip() and line[0] != "#"]
    if (text or file) and not (lines and all(re.fullmatch(r"[^:]+:.*\S.*", one) for one in lines)):
        raise InputError(f"{file or LOGIN_VARIABLE}: Write each login on a line, as NAME:PASSWORD.")
    return [line.strip().encode(errors="replace") for line in lines]


def _load(context: ssl.SSLContext, certificate: Path, key: Path) -> str:
    """Have a context show a certificate, and return that without its chain or key."""
    try:
        text, _ = (path.read_text("ascii", errors="replace") for path in (certificate, key))
    except OSError as error:
        raise InputError(f"{error.filename}: Cannot read this file: {error.strerror}.") from None
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError:
        raise InputError(
            f"{certificate}: It must be a PEM certificate, with a matching key that has no "
            "passphrase, in the same file or in --tls-key."
        ) from None
    found = re.search(r"-+BEGIN CERTIFICATE-+[^-]+-+END CERTIFICATE-+", text)
    return found[0] if found else ""
