"""A plant file's [webhook] table."""

from typing import Literal, Self

from pydantic import field_validator, model_validator

from connectors.credentials import split_url
from monitor.core.errors import SettingError
from monitor.plant.settings import Settings


def check_url(url: str) -> str:
    example = 'Write it like "https://host/path".'
    split_url(url, ("http", "https"), example, "token_file or token_env")
    return url


class WebhookSettings(Settings):
    """Where each of a unit's events is posted, in order, until it is taken."""

    url: str | None = None
    """The address: http:// or https://. Only its host is ever logged."""
    url_file: str | None = None
    """A file that holds the address, where that is itself a secret."""
    url_env: str | None = None
    """An environment variable that holds the address."""
    format: Literal["event", "text"] = "event"
    """The event as it is, or one line under the key `text`, as chat services take it."""
    token_file: str | None = None
    """A file that holds a token, which is sent as `Authorization: Bearer TOKEN`."""
    token_env: str | None = None
    """An environment variable that holds the token."""
    ca_file: str | None = None
    """The authority that signed the receiver's certificate. By default the system's are trusted."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        return url and check_url(url)

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if sum(map(bool, (self.url, self.url_file, self.url_env))) != 1:
            raise SettingError(["url"], "Give just one of url, url_file and url_env.")
        if self.token_file and self.token_env:
            raise SettingError(["token_env"], "Give either this or token_file.")
        return self
