import pytest

from tests.connectors.payloads.stream import PAST, Stream

SENSOR_FAILURE, UNCERTAIN = 0x808C0000, 0x40920000


def read(good, bad, **keys):
    """Send a value of 1 with the first fields, and one of 2 with the second."""
    stream = Stream(("F1",), **keys)
    for second, fields in enumerate((good, bad)):
        stream.send({"value": second + 1, "timestamp": PAST + second, **fields}, "F1")
    return stream


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("StatusCode", 0, SENSOR_FAILURE),
        ("StatusCode", 0x002F0000, UNCERTAIN),
        ("statusCode", 0, SENSOR_FAILURE - 2**32),
        ("StatusCode", "0x00000000", "0x808C0000"),
        ("Status", {}, {"Code": SENSOR_FAILURE}),
        ("Status", {"Symbol": "GoodClamped"}, {"Symbol": "UncertainLastUsableValue"}),
        (
            "Quality",
            "OK (0x0)",
            "An unexpected error occurred. StatusBadUnexpectedError (0x80010000)",
        ),
        ("Quality", "The value was clamped. StatusGoodClamped (0x300000)", "Old. StatusUncertainX"),
        ("quality", 192, 24),
        ("quality", "Good", "Bad_Stale"),
        ("quality", "GOOD", "Comm Failure"),
        ("q", True, False),
        ("qc", 3, 0),
        ("qc", 2, 1),
        ("qx", 0x30C0, 0x3018),
        ("success", True, False),
        ("isValid", 1, 0),
        ("statusCode", {"value": 0}, {"value": SENSOR_FAILURE}),
        ("statusCode", {"code": 0, "symbol": "Good"}, {"code": UNCERTAIN, "symbol": "Uncertain"}),
        ("StatusCode", "StatusCode(Good)", "StatusCode(BadTimeout)"),
        ("quality", {"validity": "good"}, {"validity": "invalid"}),
        ("quality", ["GOOD"], ["BAD"]),
        ("quality", 192, 500),
        ("QualityCode", 128, 0),
        ("status", "online", "offline"),
        ("opcStatus", "Good", "BadNotConnected"),
        ("meta", {"quality": "Good"}, {"quality": "Bad"}),
        ("error", None, "Read timeout"),
        ("errorCode", 0, 5),
        ("stale", False, True),
        ("connected", True, False),
        ("confidence", 100, 0),
    ],
)
def test_spellings_of_good_and_bad(key, good, bad):
    stream = read({key: good}, {key: bad})
    assert (stream.rows, stream.notices) == ([[1], [None]], [])


def test_any_of_several_flags_can_make_a_value_bad():
    stream = read({"success": True, "quality": 192}, {"success": False, "quality": 192})
    assert stream.rows == [[1], [None]]


def test_the_plant_file_names_any_other_field():
    keys = {"input": {"quality": {"zustand": ["in Ordnung", 7]}}}
    stream = read({"zustand": "In Ordnung"}, {"zustand": "gestört"}, **keys)
    stream.send({"value": 3, "timestamp": PAST + 2, "zustand": 7.0}, "F1")
    assert (stream.rows, stream.notices) == ([[1], [None], [3]], [])


@pytest.mark.parametrize(
    ("fields", "rows"),
    [({"sensorHealth": "amber"}, [[1], [2]]), ({"quality": "amber"}, [[None], [None]])],
)
def test_a_quality_that_is_not_understood_is_reported_once(fields, rows):
    stream = read(fields, fields, restarts=True)
    [notice] = stream.told("quality")
    assert repr(*fields) in notice.message
    assert stream.rows == rows
    assert read(fields, fields, input={"ignore": list(fields)}).notices == []


@pytest.mark.parametrize(
    ("good", "bad", "last"),
    [
        ({"quality": 192}, {"quality": 0}, [None, None]),
        ({"valid": True}, {"valid": False}, [None, None]),
        ({"F1_quality": "Good"}, {"F1_quality": "Bad"}, [None, 2]),
        ({"F2.q": 192}, {"F2.q": 8}, [1, None]),
        ({"quality_F2": "Good"}, {"quality_F2": "Bad"}, [1, None]),
        ({"F1Qc": 3}, {"F1Qc": 0}, [None, 2]),
        ({"qualities": {"F1": 192}}, {"qualities": {"F1": 8, "F2": 192}}, [None, 2]),
        ({"quality": {"F2": "Good"}}, {"quality": {"F2": "Bad"}}, [1, None]),
        ({"quality": 100}, {"quality": 98}, [1, 2]),
        ({"good": 1}, {"good": 0}, [1, 2]),
        ({"F1_status": 1}, {"F1_status": 0}, [1, 2]),
        ({"status": "running"}, {"status": "stopped"}, [1, 2]),
    ],
)
def test_qualities_in_a_flat_message(good, bad, last):
    stream = Stream()
    for second, fields in enumerate((good, good, bad)):
        stream.send({"timestamp": PAST + second, "F1": 1, "F2": 2, **fields})
    assert stream.rows == [[1, 2], [1, 2], last]


@pytest.mark.parametrize(
    "failed",
    [
        {"tagName": "F1", "success": False, "datatype": "float", "metadata": {}, "error": None},
        {"tags": [{"name": "F1", "error": 3002}]},
        {"F1.Value": 9, "F1.Quality": 0},
        {"F1": {"V": 9, "Q": 0, "T": (PAST + 1) * 1000}},
        {"vals": [{"dataPointId": "F1", "val": 9, "qc": 0}]},
        {"F1": {"Type": 19, "Body": SENSOR_FAILURE}},
        {"F1": {"Code": SENSOR_FAILURE, "Symbol": "BadSensorFailure"}},
        {"F1": {"UaType": 11, "Status": {"Code": SENSOR_FAILURE}, "SourcePicoseconds": 0}},
        {"name": "opcua", "tags": {"id": "ns=2;s=F1"}, "fields": {"Quality": "Bad (0x80000000)"}},
        {"name": "opcua", "tags": {"Quality": "Bad (0x80000000)"}, "fields": {"F1": 9}},
    ],
)
def test_a_failed_read_ends_the_value_before_it(failed):
    stream = Stream(("F1",))
    stream.send({"timestamp": PAST + 1, **failed})
    assert (stream.rows, stream.rejected) == ([[None]], {})


def sitewise(second, quality, value):
    stamp = {"timeInSeconds": PAST + second, "offsetInNanos": 250_000_000}
    return {"timestamp": stamp, "quality": quality, "value": value}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda values: {"propertyAlias": "/works/mixer/F1", "propertyValues": values},
        lambda values: {
            "entries": [{"entryId": "1", "propertyAlias": "/works/F1", "propertyValues": values}]
        },
        lambda values: {
            "type": "PropertyValueUpdate",
            "payload": {"assetId": "a1", "propertyId": "3fc1-77", "values": values},
        },
    ],
)
def test_sitewise(wrap):
    stream = Stream({"F1": {"aliases": ["3fc1-77"]}})
    values = [
        sitewise(0, "GOOD", {"doubleValue": 1.5}),
        sitewise(1, "BAD", {"doubleValue": 9.0}),
        sitewise(2, "GOOD", {"integerValue": 3}),
        sitewise(3, "UNCERTAIN", {"nullValue": {"valueType": "D"}}),
    ]
    assert stream.send(wrap(values)) == ""
    assert (stream.rows, stream.times[0]) == ([[1.5], [None], [3], [None]], PAST + 0.25)


def test_a_failed_read_that_names_no_tag_ends_the_value_of_its_series(unit):
    stream = unit()
    for second, first in enumerate(['F1=1,Quality="OK (0x0)"', 'Quality="Bad (0x80000000)"']):
        rows = (f"opcua,id=7 {first}", "opcua,id=8 F2=2", "ping,id=8 status=0")
        stream.send("\n".join(f"{row} {PAST + second}" for row in rows).encode(), after=1)
    stream.wait(6)
    assert stream.rows == [[1, 2], [None, 2]]


def test_a_reading_may_be_named_by_a_number():
    stream = Stream(("101", "102"))
    stream.send({"vals": [{"id": 101, "qc": 3, "val": 5}, {"id": 102, "qc": 0, "val": 0}]})
    stream.wait(6)
    assert stream.rows == [[5, None]]


def test_a_quality_on_a_topic_of_its_own_is_reported_once():
    stream = Stream()
    for tag in ("F1", "F2", "F1"):
        stream.send(b"Bad", f"plant/{tag}/quality", after=100)
    [notice] = stream.told("quality")
    assert "plant/F1/quality" in notice.message
