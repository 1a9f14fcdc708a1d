import pytest

from connectors.files.inspections import read_inspections
from monitor.core.actions import Inspection
from monitor.core.errors import InputError
from monitor.core.times import SECOND
from monitor.plant import Plant

PLANT = Plant.parse({"timezone": "Europe/Oslo", "tags": {"F1": {}, "Kühler": {}}})
NOON = 1_741_863_600 * SECOND  # 2025-03-13 in Oslo


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, encoding="utf-8"):
        (tmp_path / "checks.csv").write_text(content, encoding)
        return read_inspections(tmp_path / "checks.csv", PLANT)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        "time,tag,result\n2025-03-13T12:00:00Z,Kühler,ok\n2025-03-13T11:00:00Z,F1,failed\n",
        "Rounds\n\nMeter;Date;Outcome\nf1 ;13.3.25 12:00;FAIL\n;;\nKÜHLER;13.3.25 13:00;Pass",
        "tag\ttimestamp\tfailed\nF1\t1741863600\tyes\nKühler\t1741867200\t0\n",
        (
            '{"time": "3/13/25 12:00", "tag": "F1", "failed": true}\n'
            '{"time": "3/13/25 13:00", "tag": "Kühler", "failed": false}\n'
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_inspections_are_read_however_they_were_saved(read, content, encoding):
    later = Inspection(NOON + 3600 * SECOND, "Kühler", failed=False)
    assert read(content, encoding) == [Inspection(NOON, "F1", failed=True), later]


def test_who_and_why_are_kept_and_a_list_may_be_empty(read):
    [found] = read("time,tag,result,by,note\n2025-03-13 12:00,F1,ok,night shift,cleaned\n")
    assert (found.by, found.note) == ("night shift", "cleaned")
    assert read("time,tag,result\n") == []


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2025-03-14,F11,ok", "line 3: Unknown tag 'F11'. Did you mean 'F1'"),
        ("2025-03-14,F1,maybe", "line 3: The result should be failed or ok"),
        ("soon,F1,ok", "line 3: 'soon' is not a time"),
        ("01/02/2025,F1,ok", "line 3: .*--date-order"),
    ],
)
@pytest.mark.parametrize("first", [False, True])
def test_a_mistake_names_its_line(read, row, message, first):
    rows = [row, "2025-03-13,F1,ok"][:: 1 if first else -1]
    with pytest.raises(
        InputError, match=f"checks.csv, {message.replace('3', '2' if first else '3')}"
    ):
        read("\n".join(["time,tag,result", *rows]))


def test_a_missing_column_is_named(read):
    with pytest.raises(InputError, match="no column 'result'"):
        read("time,tag\n2025-03-13,F1\n")
