"""JSON Lines, and a JSON list of objects."""

import json
import re
from collections.abc import Collection, Iterator

from connectors.files.counts import RowCounts
from connectors.files.formats.decoding import MAX_LINE, SheetOfText, Text
from connectors.files.sheet import (
    MAX_COLUMNS,
    Batch,
    as_cell,
)
from connectors.readings import vocabulary
from monitor.core.errors import InputError
from monitor.plant.inputs import DecimalMark

_BETWEEN = re.compile(r"\s*[\[,]?\s*")


class JsonSheet(SheetOfText):
    """An object on each line, or one list of objects. Nested keys are joined with dots."""

    def __init__(self, text: Text, *, listed: bool) -> None:
        super().__init__(text)
        self._listed = listed
        self.line_word = "item" if listed else "line"
        self._progress = 0.0
        names: dict[str, str] = {}
        for _, record in self._records(RowCounts()):
            if not names.keys() >= record.keys():
                names |= dict.fromkeys(record, "")
            if len(names) > MAX_COLUMNS:
                break
        if not names:
            raise InputError(f"{self.place(1)}: It is not JSON with one object on each line.")
        self.names = [as_cell(name).strip() for name in names]
        self._keys = list(names)

    def _items(self) -> Iterator[tuple[int, object]]:
        if self._listed:
            yield from enumerate(self._list(), start=1)
            return
        line = 0
        for data, self._progress in self.text.chunks():  # noqa: B020
            for line, content in enumerate(data.split(b"\n")[:-1], line + 1):  # noqa: B020
                try:
                    yield line, json.loads(content.decode().rstrip(", ")) if content.strip() else {}
                except (ValueError, RecursionError):
                    yield line, None

    def _list(self) -> Iterator[object]:
        """Yield a list's items without holding them all."""
        decode, rest, problem = json.JSONDecoder().raw_decode, "", "The list is not closed"
        for data, self._progress in self.text.chunks():  # noqa: B020
            rest, at = rest + data.decode(), 0
            while len(rest) < 2 * MAX_LINE:
                start = _BETWEEN.match(rest, at).end()  # type: ignore[union-attr]
                try:
                    item, at = decode(rest, start)
                except (ValueError, RecursionError) as error:
                    problem = getattr(error, "msg", "It is nested too deeply")
                    break
                yield item
            else:
                break
            rest = rest[at:]
        if rest.strip() != "]":
            raise InputError(f"{self.path}: It is not valid JSON: {problem}, at {rest[:40]!r}.")

    def _records(self, row_counts: RowCounts) -> Iterator[tuple[int, dict[str, object]]]:
        for line, item in self._items():
            if isinstance(item, dict):
                yield line, dict(_flatten(item, ""))
            else:
                row_counts.skip("malformed", 1, self.place(line))

    def batches(
        self, row_counts: RowCounts, numeric: Collection[int] = (), decimal: DecimalMark = "point"
    ) -> Iterator[Batch]:
        rows = (
            (line, [as_cell(record.get(key)) for key in self._keys])
            for line, record in self._records(row_counts)
        )
        for group in self.in_groups(rows):
            yield self.batch(group, self._progress, row_counts)


def _flatten(record: dict[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 32:
            inner = prefix if key.lower() in vocabulary.WRAPPERS else f"{prefix}{key}."
            yield from _flatten(value, inner)
        else:
            yield prefix + key, "a list" if isinstance(value, list | dict) else value
