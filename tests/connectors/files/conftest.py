import pytest

from connectors.files import disk_sort
from connectors.files.formats import decoding
from tests.connectors.files.reading import Read


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def write_and_read(*contents, **keys):
        paths = [folder / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Read(paths, **keys)

    return write_and_read


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(decoding, "_FIRST_CHUNK", 900)
    monkeypatch.setattr(decoding, "_CHUNK", 300)
    monkeypatch.setattr(disk_sort, "RUN_BYTES", 640)
    monkeypatch.setattr(disk_sort, "_MARKS", 8)
