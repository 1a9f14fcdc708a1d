"""A plant file's [opcua] table, resolved; a session with that server; and why there is none."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies as policies

from connectors.credentials import Credentials
from connectors.opcua import certificates
from connectors.opcua.certificates import Identity
from connectors.opcua.settings import OpcUaSettings
from monitor.core.errors import InputError, blaming, listing

PORT = 4840
PATIENCE = 15.0  # seconds for an answer
FAILURES = (OSError, ua.UaError, AssertionError)
"""What a connection may raise. The last is asyncua's, when a server refuses its channel."""

MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
# The best first. Basic128Rsa15 and Basic256 rest on SHA-1, and the standard has withdrawn them.
_POLICIES: dict[str, type[policies.SecurityPolicy]] = {
    policy.URI: policy
    for policy in (
        policies.SecurityPolicyAes256Sha256RsaPss,
        policies.SecurityPolicyBasic256Sha256,
        policies.SecurityPolicyAes128Sha256RsaOaep,
        policies.SecurityPolicyNone,
    )
}
_ABOUT_LOGIN = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature")
_ABOUT_TRUST = ("BadCertificate", "BadSecurityChecksFailed", "BadApplicationSignature")

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # failures reach us as exceptions


class RefusedError(InputError):
    """The server and the settings disagree, so trying again at once is of no use."""


@dataclass(frozen=True)
class Server:
    """All that is needed to connect. Two are equal if a session with one serves the other."""

    settings: OpcUaSettings
    password: str | None = field(default=None, repr=False)
    pinned: bytes = field(default=b"", repr=False)
    identity: Identity | None = field(default=None, repr=False)

    @classmethod
    def of(cls, settings: OpcUaSettings, file: Path) -> "Server":
        """Read the password and certificates that a plant file names."""
        named = Credentials(file, "opcua", settings)
        with blaming(file):
            password = named.secret("password")
            if settings.protection == "none":
                return cls(settings, password)
            return cls(settings, password, certificates.pinned(named), Identity.of(named))

    async def endpoints(self) -> list[ua.EndpointDescription]:
        """Return the ways in that the server offers and plantwatch knows, the best first."""
        found = await self._client().connect_and_get_server_endpoints()
        known = [
            one
            for one in found
            if one.SecurityPolicyUri in _POLICIES and (one.EndpointUrl or "").startswith("opc.tcp")
        ]
        if not known:
            offered = {(one.SecurityPolicyUri or "").rpartition("#")[2] for one in found}
            raise RefusedError(
                f"It offers only the security {listing(sorted(offered))}. Allow Basic256Sha256."
            )
        return sorted(known, key=lambda one: list(_POLICIES).index(one.SecurityPolicyUri or ""))

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Client]:
        endpoint, client = self._choose(await self.endpoints()), self._client()
        if self.settings.username:
            client.set_user(self.settings.username)
            client.set_password(self.password or "")
        if identity := self.identity:
            client.application_uri = identity.uri
            await client.set_security(
                _POLICIES[endpoint.SecurityPolicyUri or ""],
                identity.certificate,
                identity.key,
                server_certificate=self.pinned,
                mode=endpoint.SecurityMode,
            )
        try:
            await self._log_in(client)
            yield client
        finally:
            try:
                with suppress(*FAILURES):
                    async with asyncio.timeout(2):  # a server has few sessions to give
                        await client.disconnect()
            finally:
                client.disconnect_socket()

    @asynccontextmanager
    async def visit(self) -> AsyncIterator[Client]:
        """A session for a command, whose failures are worded for the user."""
        with self.explaining():
            async with self.session() as client:
                yield client

    @contextmanager
    def explaining(self) -> Iterator[None]:
        url = self.settings.url
        try:
            yield
        except RefusedError as error:
            raise InputError(f"{url}: {error}") from None
        except FAILURES as error:
            raise ConnectionError(f"No connection to {url}: {explain(error)}") from None

    def _client(self) -> Client:
        url = urlsplit(self.settings.url)
        url = url if url.port else url._replace(netloc=f"{url.netloc}:{PORT}")
        client = Client(url.geturl(), PATIENCE, watchdog_intervall=PATIENCE)
        client.name = client.description = "plantwatch"
        client.application_uri = client.product_uri = "urn:plantwatch"
        client.session_timeout = 60_000  # so that the session of a killed service is soon free
        return client

    def _choose(self, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
        wanted = self.settings.protection
        if not (fitting := [one for one in endpoints if one.SecurityMode == MODES[wanted]]):
            modes = {one.SecurityMode for one in endpoints}
            offered = listing(f'"{name}"' for name, mode in MODES.items() if mode in modes)
            raise RefusedError(
                f'It does not offer security = "{wanted}", but {offered}. '
                "`plantwatch init` writes the settings and certificates for that."
            )
        shown = certificates.first(fitting[0].ServerCertificate or b"")
        if self.pinned and shown != self.pinned:
            raise RefusedError(
                f"Its certificate is not the one in {self.settings.server_cert_file}: it has the "
                f"SHA-1 thumbprint {certificates.thumbprint(shown)}, and that file's is "
                f"{certificates.thumbprint(self.pinned)}. If the server's was renewed, export it "
                "there and replace the file."
            )
        return fitting[0]

    async def _log_in(self, client: Client) -> None:
        try:
            await client.connect()
        except FAILURES as error:
            code = error.code if isinstance(error, ua.UaStatusCodeError) else 0
            name, user = ua.StatusCode(ua.UInt32(code)).name, self.settings.username
            if name.startswith(_ABOUT_LOGIN) and not user:
                raise RefusedError(f"It wants a user name and password ({name}).") from None
            if name.startswith(_ABOUT_LOGIN):
                also = f", or the certificate {self.settings.cert_file}" if self.identity else ""
                text = f"It refuses the user name {user!r} or its password{also} ({name})."
                raise RefusedError(text) from None
            # Some servers just hang up on a certificate that they do not know.
            if self.identity and (name.startswith(_ABOUT_TRUST) or not code):
                raise RefusedError(
                    f"It {'does' if code else 'may'} not trust plantwatch's certificate "
                    f"({name if code else 'it opens no secure channel'}). "
                    f"Add {self.settings.cert_file} to the server's trusted certificates. "
                    "Its SHA-1 thumbprint is "
                    f"{certificates.thumbprint(self.identity.certificate)}."
                ) from None
            raise


def sends_password_openly(server: Server, client: Client) -> bool:
    policy = client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
    unwrapped = policy in (None, "", policies.SecurityPolicyNone.URI)
    return bool(server.password) and unwrapped and server.settings.protection != "encrypt"


def explain(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "It does not answer."
    if isinstance(error, ConnectionRefusedError):
        return "Nothing listens there. Is the server running, and is the port right?"
    return f"{str(error).rstrip('.') or type(error).__name__}."
