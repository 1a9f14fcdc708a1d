"""Reading plant files and models from disk, and writing models."""

import codecs
import re
import tomllib
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from connectors.mqtt.settings import MqttSettings
from connectors.opcua.settings import OpcUaSettings
from connectors.webhook.settings import WebhookSettings
from connectors.writing import write_file
from monitor.core.errors import InputError, blaming
from monitor.model import Model
from monitor.plant import Plant
from monitor.plant.components import with_components
from monitor.plant.unit import Name
from monitor.stages.registry import make_stages

MAX_BYTES = 16 * 2**20

_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


class PlantFileSettings(Plant):
    """One unit: its tags, balances and stages, and how it is connected."""

    streams: str | None = None
    """A stream table in CSV or xlsx, relative to the plant file, that gives tags and balances."""
    components: tuple[Name, ...] = ()
    """Components to balance at each node, where tags such as F1_Cu give the streams' shares."""
    mqtt: MqttSettings | None = None
    """Where samples come from and events go. `run` needs this, or [opcua]."""
    opcua: OpcUaSettings | None = None
    """An OPC UA server to read samples from, in place of [mqtt] or beside it."""
    webhook: WebhookSettings | None = None
    """A web address to post events to."""


@dataclass(frozen=True)
class PlantFile:
    """A plant, with the file that it came from."""

    path: Path
    plant: Plant
    mqtt: MqttSettings | None = None
    """Kept apart from the plant, so that it never reaches a model, which people pass around."""
    ends: tuple[str, ...] = ()
    """The nodes of its stream table that have no balance."""
    opcua: OpcUaSettings | None = None
    webhook: WebhookSettings | None = None

    def beside(self, name: str) -> Path:
        """Resolve a path that the plant file gives."""
        return self.path.parent / Path(name).expanduser()

    @property
    def model_path(self) -> Path | None:
        return self.beside(self.plant.model) if self.plant.model else None

    @property
    def topics(self) -> tuple[str, ...]:
        """The topics of the unit's messages. Those from OPC UA have the server's URL as theirs."""
        return (*(self.mqtt.topics if self.mqtt else ()), *([self.opcua.url] if self.opcua else ()))

    @property
    def silence(self) -> float | None:
        """The seconds with no sample that raise an alarm, if the file says so."""
        return next((one.silence for one in (self.mqtt, self.opcua) if one and one.silence), None)

    def topic(self, leaf: str) -> str:
        """Return the topic for the unit's events, its status or a stage's values."""
        return (self.mqtt or MqttSettings()).topic(self.plant.name, leaf)


def read_plant(path: Path) -> PlantFile:
    """Read and validate a plant file, its stages' settings included."""
    table = _read_table(path)
    with blaming(path):
        table, ends = _with_streams(path, {"name": path.stem} | table)
        whole = PlantFileSettings.parse(table)
        plant = Plant.parse({key: table[key] for key in table if key in Plant.model_fields})
        plant = with_components(plant, whole.components) if whole.components else plant
        make_stages(plant)
    return PlantFile(path, plant, whole.mqtt, ends, whole.opcua, whole.webhook)


def is_empty(path: Path) -> bool:
    """Whether a plant file sets nothing at all, as after a failed save."""
    with suppress(InputError):
        return path.is_file() and not _read_table(path)
    return False


def _read_table(path: Path) -> dict[str, Any]:
    text = _decode(path, _read(path, "plant file", MAX_BYTES))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = _toml_hint(text, error)
        raise InputError(f"{path}: It is not valid TOML: {error}. {hint}") from None
    except RecursionError:
        raise InputError(f"{path}: Its tables or lists are nested too deeply.") from None


def _with_streams(path: Path, table: dict[str, Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Lay the plant file's tags and balances over those of its stream table."""
    tags, balances = table.get("tags", {}), table.get("balances", {})
    if not (isinstance(table.get("streams"), str) and type(tags) is type(balances) is dict):
        return table, ()
    from connectors.files.stream_table import read_streams  # loads pyarrow

    reading = Plant.parse({"input": table.get("input", {})}).input
    found = read_streams(path.parent / Path(table["streams"]).expanduser(), reading.encoding)
    merged = found.tags | {
        name: found.tags.get(name, {}) | tag if isinstance(tag, dict) else tag
        for name, tag in tags.items()
    }
    return table | {"tags": merged, "balances": found.balances | balances}, tuple(found.ends)


def read_model(path: Path) -> Model:
    data = _read(path, "model")
    try:
        return Model.from_bytes(data)
    except InputError as error:
        raise InputError(f"{path}: Cannot open this model. {error}") from None


def write_model(model: Model, path: Path) -> None:
    write_file(path, model.to_bytes())


def _read(path: Path, what: str, most: int | None = None) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1 if most else -1)
    except OSError as error:
        raise InputError(f"{path}: Cannot read this {what}: {error.strerror}.") from None
    if most and len(data) > most:
        raise InputError(f"{path}: A {what} may have at most {most // 2**20} MB. Is this one?")
    return data


def _decode(path: Path, data: bytes) -> str:
    """TOML is UTF-8, but editors on Windows also save UTF-16 and their own code page."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            # Western text has a letter beyond ASCII here and there. Anything else would be a guess.
            if _NOT_WESTERN.search(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(f"{path}: Line {line} is not UTF-8. Save it as UTF-8.") from None
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            name = unicodedata.name(found, "strange character").lower()
            return f'There is a {name} there. Retype it, or put the text in straight "quotes".'
    return 'Text needs straight "quotes", and a key may stand only once in a table.'
