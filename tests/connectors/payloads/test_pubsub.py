import pytest

from monitor.core.times import SECOND, iso
from tests.connectors.payloads.stream import NOW, Stream


def frame(writer, kind, second, **fields):
    header = {"DataSetWriterId": writer, "MessageType": f"ua-{kind}"}
    return {**header, "Timestamp": iso((NOW + second) * SECOND)} | (
        {"Payload": fields} if fields else {}
    )


def network(*frames):
    return {"MessageType": "ua-data", "PublisherId": "plc", "Messages": list(frames)}


def test_a_keep_alive_keeps_its_own_writer_s_values_and_no_other(unit):
    stream = unit({"F1": {}, "F2": {"max_age": 3}, "F3": {"max_age": 3}})
    stream.send(network(*(frame(n, "keyframe", 0, **{f"F{n}": n}) for n in (1, 2, 3))))
    for second in range(1, 10):
        alive, data = frame(2, "keepalive", second), frame(1, "deltaframe", second, F1=second)
        stream.send(network(alive, data), after=1)
    stream.wait(6)
    assert (stream.rows[-1], stream.rejected) == ([9, 2, None], {})


def test_delta_frames_keep_what_has_not_changed(unit):
    stream = unit()
    for second in range(100):
        fields = {"F1": second} | ({"F2": second} if second < 15 else {})
        stream.send(network(frame(1, "deltaframe", second, **fields)), after=1)
    assert stream.rows[-1][1] == 14


def test_a_key_frame_says_nothing_of_another_writer(unit):
    stream = unit(("F1", "F2", "F3", "F4"))
    for second in range(5):
        stream.send(network(frame(1, "keyframe", second, F1=1, F2=2, F3=3)), after=0.5)
        stream.send(network(frame(2, "keyframe", second, F4=4)), after=0.5)
    assert stream.rows == [[1, 2, 3, 4]] * 5


def test_a_bad_status_of_a_whole_frame(unit):
    stream = unit()
    stream.send(network(frame(1, "keyframe", 0, F1=1, F2=2) | {"Status": 0x80000000}))
    assert stream.rows == [[None, None]]


@pytest.mark.parametrize(
    "null", [None, "", "0001-01-01T00:00:00Z", "1601-01-01T00:00:00.000Z", "1970-01-01T00:00:00Z"]
)
def test_a_null_time_gives_way_to_the_message_s(unit, null):
    stream = unit()
    stream.send(network(frame(1, "keyframe", 0, F1=1, F2={"Value": 2, "SourceTimestamp": null})))
    assert (stream.times, stream.rows) == ([NOW], [[1, 2]])


@pytest.mark.parametrize("rest", [{"SequenceNumber": 4}, {"Payload": {}}])
def test_a_writer_with_no_payload_is_alive_unless_its_status_is_bad(unit, rest):
    stream = unit({"F1": {"max_age": 3}, "F2": {}})
    for second in range(10):
        first = {"Payload": {"F1": 1}, "Timestamp": NOW} if not second else rest
        status = {"Status": 0x80000000} if second == 9 else {}
        other = {"DataSetWriterId": 2, "Timestamp": NOW + second, "Payload": {"F2": second}}
        writers = [{"DataSetWriterId": 1, **first, **status}, other]
        stream.send({"Messages": writers}, after=1 if second else 0)
    stream.wait(6)
    assert stream.column("F1") == [1] * 9 + [None]


@pytest.mark.parametrize("unset", [0, "1970-01-01T00:00:00Z", "9999-12-31T23:59:59Z"])
def test_an_unset_source_time_gives_way_to_the_servers(unset):
    stream = Stream(("F1",))
    stream.send({"Value": 1, "SourceTimestamp": unset, "ServerTimestamp": NOW - 1}, "F1")
    assert stream.times == [NOW - 1]
