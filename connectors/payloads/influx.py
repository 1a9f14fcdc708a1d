"""Influx's line protocol, which is Telegraf's default."""

import re
from collections.abc import Iterator

from connectors.payloads.parts import RefusedError

_LINE = re.compile(
    r'((?:\\.|[^\\ ])++) ((?:\\.|"(?:\\.|[^\\"])*+"|[^\\ "])++)(?: (-?\d{1,19}))?\s*'
)
_PAIR = re.compile(r'((?:\\.|[^\\=,])++)=("(?:\\.|[^\\"])*+"|(?:\\.|[^\\,])*+)(?:,|$)')


def influx_lines(text: str) -> Iterator[dict[str, object]]:
    """Turn lines into Telegraf's JSON."""
    for line in text.splitlines():
        if not line.strip() or line.startswith("#"):
            continue
        if not (found := _LINE.fullmatch(line)) or not _PAIR.match(found[2]):
            raise RefusedError("malformed", "It is neither JSON nor Influx's line protocol.")
        name, *labels = re.split(r"(?<!\\),", found[1], maxsplit=1)
        fields = {key: _value(value) for key, value in _pairs(found[2])}
        metric = {"name": _unescaped(name), "tags": dict(_pairs("".join(labels))), "fields": fields}
        yield {**metric, "timestamp": int(found[3])} if found[3] else {**metric}


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    position = 0
    while found := _PAIR.match(text, position):
        yield _unescaped(found[1]), _unescaped(found[2])
        position = found.end()


def _value(text: str) -> object:
    if text in ("t", "T", "f", "F"):
        return text in "tT"
    return text[:-1] if re.fullmatch(r"-?\d+[iu]", text) else text.strip('"')


def _unescaped(text: str) -> str:
    return re.sub(r'\\([ ,="\\])', r"\1", text)
