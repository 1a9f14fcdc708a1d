import numpy as np
import pytest

from connectors.files.fault_log import read_fault_log
from monitor.core.errors import InputError
from monitor.core.times import iso
from monitor.plant import Plant

OSLO = Plant(timezone="Europe/Oslo")


def read(tmp_path, text, plant=OSLO, **options):
    (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
    found, _ = read_fault_log(path, plant, **options)
    return [(fault.name, fault.note, iso(fault.start), iso(fault.end)) for fault in found]


@pytest.mark.parametrize(
    "text",
    [
        "start,end,name,note\n2025-03-12 20:00,2025-03-13 06:30,Seal leak,On 2025-01-01\n",
        "Comment;Fault;To;From\nOn 2025-01-01; Seal  leak ;13.03.2025 06:30;12.03.2025 20:00\n",
        "name,start,end,note\nSeal leak,3/12/2025 8:00 PM,3/13/2025 6:30 AM,On 2025-01-01\n",
        "start,end,name,note\n2025-03-12T19:00:00Z,2025-03-13T05:30:00Z,Seal leak,On 2025-01-01",
        "start,end,name,note\n1741806000,1741843800,Seal leak,On 2025-01-01\n",
        (
            "Start date,Start time,End date,End time,Name,Remarks\n"
            "2025-03-12,20:00,2025-03-13,06:30,Seal leak,On 2025-01-01\n"
        ),
    ],
)
def test_log_is_read_however_it_was_written(tmp_path, text):
    expected = ("Seal leak", "On 2025-01-01", "2025-03-12T19:00:00Z", "2025-03-13T05:30:00Z")
    assert read(tmp_path, text) == [expected]


def test_end_that_is_a_date_takes_in_that_day(tmp_path):
    found = read(tmp_path, "start,end,name\n2025-03-12,2025-03-12,007\n")
    assert found == [("007", "", "2025-03-11T23:00:00Z", "2025-03-12T22:59:59.999999Z")]


def test_guessed_encoding_is_noted_and_terminal_codes_are_dropped(tmp_path):
    text = "start,end,name\n2025-03-12 20:00,2025-03-12 21:00,\x1b[32mKühler\x1b[0m\n"
    (path := tmp_path / "log.csv").write_bytes(text.encode("cp1252"))
    [fault], [note] = read_fault_log(path, OSLO)
    assert fault.name == "Kühler"
    assert "read as Windows-1252" in note


def test_data_with_no_clock_has_rows_for_times(tmp_path):
    plant = Plant(sample_period=60)
    [found] = read(tmp_path, "start,end,name\n10,70,a\n", plant, timed=False)
    start, end = (np.datetime64(time.rstrip("Z")) for time in found[2:])
    assert end - start == np.timedelta64(1, "h")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("start,name\n2025-03-12 20:00,a\n", "no column 'end'"),
        ("start,end,name\n2025-03-12 20:00,2025-03-11 20:00,a\n", "2.*ends before it starts"),
        ("start,end,name\n2025-03-12 20:00,,a\n", "2.*The end, '', is not a time"),
        ("start,end,name\n2025-03-12 20:00,2025-03-12 21:00,\n", "2.*needs a name"),
        ("start,end,name\n03/04/2025 20:00,03/04/2025 21:00,a\n", "ambiguous"),
        ("start,end,name\n" + "2025-03-12 20:00,2025-03-12 21:00,a\n" * 5001, "5,000 rows"),
    ],
    ids=range(6),
)
def test_bad_log_is_refused_with_its_cause(tmp_path, text, problem):
    with pytest.raises(InputError, match=problem):
        read(tmp_path, text)
