"""A plant file's [opcua] table."""

import re
from importlib.util import find_spec
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from connectors.credentials import check_login, split_url
from monitor.core.errors import InputError, SettingError
from monitor.core.times import DAY
from monitor.plant.settings import Duration, Settings

SCHEME = "opc.tcp"

_NODE = re.compile(
    r"(ns=\d{1,4};|nsu=[^;]+;)?"
    r"(i=\d{1,9}|i=[1-3]\d{9}|i=4[01]\d{8}|i=42[0-8]\d{7}|i=429[0-4]\d{6}|s=.+"
    r"|g=[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|b=[A-Za-z0-9+/]+=*)",
    re.DOTALL,
)


def _check_node(node: str) -> str:
    if not _NODE.fullmatch(node):
        raise InputError(
            f'{node[:200]!r} is not a node\'s id. Write it like "ns=2;s=Mixer.F1", "ns=2;i=7" '
            'or "nsu=urn:plant;s=Mixer.F1".'
        )
    return node


Node = Annotated[str, AfterValidator(_check_node)]


def require_library() -> None:
    if not find_spec("asyncua"):
        raise InputError("OPC UA needs asyncua. Install plantwatch with the extra [opcua].")


class OpcUaSettings(Settings):
    """The OPC UA server from which a unit's samples are read."""

    url: str = "opc.tcp://127.0.0.1:4840"
    """The server: opc.tcp://HOST:PORT, with any path."""
    nodes: dict[str, Node] = Field(default_factory=dict)
    """Each tag's node id. A tag with none is looked for by its name, under `node`."""
    node: Node | None = None
    """Where to look for tags. By default, among the server's own objects."""
    sampling: Annotated[Duration, Field(gt=0)] | None = None
    """How often the server looks for changes. By default twice a period, and at least every 2 s."""
    backfill: Duration = DAY
    """How much of an outage is filled from the server's history. 0 never reads the history."""
    silence: Annotated[Duration, Field(gt=0)] | None = None
    """The time with no sample that raises an alarm. By default 10 periods, and at least 20 s."""

    username: str | None = None
    """The name to log in with."""
    password_file: str | None = None
    """A file that holds the password."""
    password_env: str | None = None
    """An environment variable that holds the password."""
    security: Literal["none", "sign", "encrypt"] | None = None
    """What protects the session. By default "encrypt" if a certificate is named, else "none"."""
    server_cert_file: str | None = None
    """The server's certificate, in DER or PEM form. A server that shows another is refused."""
    cert_file: str | None = None
    """plantwatch's own certificate, which the server must trust. `init` makes one."""
    key_file: str | None = None
    """Its key, unless `cert_file` holds it too."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        example = 'Write it like "opc.tcp://host:4840".'
        split_url(url, (SCHEME,), example, "username, and password_file or password_env")
        return url

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        check_login(self)
        for key in ("server_cert_file", "cert_file") if self.protection != "none" else ():
            if not getattr(self, key):
                problem = "A secure session needs it. `init --security encrypt` makes it."
                raise SettingError([key], problem)
        if self.server_cert_file and self.protection == "none":
            raise SettingError(["security"], 'With "none", no certificate can be held to.')
        return self

    @property
    def protection(self) -> str:
        return self.security or ("encrypt" if self.server_cert_file or self.cert_file else "none")
