import errno

import pytest

from connectors.writing import write_file
from monitor.core.errors import InputError


def test_a_full_disk_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_file(path := tmp_path / "unit.model", b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="Cannot write this file: No space"):
        write_file(path, b"new")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])
