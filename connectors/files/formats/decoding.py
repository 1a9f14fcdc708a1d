"""A file's text, in whatever encoding and with whatever line ends it was saved."""

import codecs
from collections.abc import Generator
from pathlib import Path

from connectors.files.sheet import Sheet, opened
from monitor.core.errors import InputError

MAX_LINE = 16 * 2**20

_FIRST_CHUNK = 2**18
_CHUNK = 2**21
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}


class Text:
    """A file's text as UTF-8, in chunks of whole lines that end in a line feed."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.guessed = False
        """Whether some of it was not UTF-8, and was read as Windows-1252."""
        with opened(path) as (content, _):
            start = content.read(4096)
        self._encoding = next((name for mark, name in _MARKS if start.startswith(mark)), encoding)
        if self._encoding is None and start.count(0) > len(start) / 4:
            self._encoding = "utf-16-le" if start[1::2].count(0) > len(start) / 4 else "utf-16-be"

    def chunks(self) -> Generator[tuple[bytes, float], None, None]:
        """Yield each chunk with the share of the file that has been read."""
        with opened(self.path) as (content, file):
            total = max(self.path.stat().st_size, 1)
            decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")()
            rest, size = b"", _FIRST_CHUNK
            while data := content.read(size):
                ended = len(data) < size
                data = rest + (self._decode(decoder, data) if self._encoding else data)
                if ended and len(data) <= MAX_LINE:  # so that a short file is one chunk
                    rest = data
                    break
                cut = _last_break(data)
                if len(data) - cut > MAX_LINE:
                    raise InputError(
                        f"{self.path}: A line is longer than {MAX_LINE // 2**20} MB. "
                        "Is this a table?"
                    )
                rest, size = data[cut:], _CHUNK
                if cut:
                    yield self._clean(data[:cut]), file.tell() / total
            if rest := rest.rstrip(b"\x1a\0"):
                yield self._clean(rest if rest.endswith(b"\n") else rest + b"\n"), 1.0

    def _decode(self, decoder: codecs.IncrementalDecoder, data: bytes) -> bytes:
        try:
            return decoder.decode(data).encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.path}: It is not {self._encoding} throughout ({error}). "
                "Name its code page with --encoding."
            ) from None

    def _clean(self, data: bytes) -> bytes:
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in data:  # padding
            data = data.replace(b"\0", b"")
        if data.isascii():
            return data
        try:
            text = data.decode()
        except UnicodeDecodeError:  # byte by byte, as files get lines added by other programs
            self.guessed = True
            text = data.decode(errors="surrogateescape").translate(_WINDOWS)
        return text.replace("\ufeff", "").encode()


def _last_break(data: bytes) -> int:
    """Return the end of the last whole line, if possible one that leaves no quote open."""
    last = cut = (data.rfind(b"\n") + 1) or (data.rfind(b"\r", 0, -1) + 1)
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(100):
        if not quotes % 2:
            return cut
        before = data.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        quotes, cut = quotes - data.count(b'"', before, cut), before
    return last


class SheetOfText(Sheet):
    """A table in a text file."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.path)
        self.text = text

    @property
    def guessed(self) -> bool:
        return self.text.guessed
