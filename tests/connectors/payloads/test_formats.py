import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.payloads.parts import MAX_BYTES
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant.unit import MAX_TAGS
from tests.connectors.payloads.gateways import FORMATS, encoded
from tests.connectors.payloads.stream import NOW, PAST, Stream

TAGS = ("F1", "F2", "T", "level")
each_format = pytest.mark.parametrize("gateway", FORMATS, ids=lambda gateway: gateway.__name__)


def table(seed=0, rows=40, offset=7):
    """A noisy tag, a coarse one, one with holes and a constant, with a gap in the middle."""
    random = np.random.default_rng(seed)
    values = random.normal(50, 1, (rows, 4))
    values[:, 1], values[:, 3] = values[:, 1].round(), 3.5
    values[1:, 2][random.random(rows - 1) < 0.2] = np.nan
    steps = np.arange(rows) + 500 * (np.arange(rows) > rows // 2)
    return Samples(TAGS, (PAST + offset + 60 * steps) * SECOND, values)


def assert_same(stream, samples):
    np.testing.assert_array_equal(stream.samples.times, samples.times)
    np.testing.assert_array_equal(stream.samples.values, samples.values)


@each_format
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("pause", [0.001, 0.7])
def test_each_format_gives_the_table_that_was_sent(gateway, restarts, pause):
    stream = Stream(TAGS, restarts, sample_period=60)
    for topic, payload in gateway(table()):
        assert stream.send(payload, topic, pause) == ""
    stream.wait(6)
    assert_same(stream, table())
    assert stream.rejected == {}


@each_format
def test_redelivered_messages_change_nothing(gateway):
    stream, random = Stream(TAGS, sample_period=60), np.random.default_rng(1)
    messages = list(gateway(table()))
    for sent, (topic, payload) in enumerate(messages, start=1):
        stream.send(payload, topic)
        if random.random() < 0.2:
            for again, old in messages[random.integers(sent) : sent]:
                stream.send(old, again, retained=random.random() < 0.2)
    stream.wait(6)
    assert_same(stream, table())
    assert stream.requests == []


@each_format
def test_a_plant_with_no_tags_takes_them_from_the_messages(gateway):
    stream = Stream((), sample_period=60, topics=["plant/#"])
    for topic, payload in gateway(table()):
        stream.send(payload, topic)
    stream.wait(6)
    names = [tag.replace("/", ".").rpartition(".")[2] for tag in stream.decoder.tags]
    assert sorted(names) == sorted(TAGS)
    got = stream.samples.values[-30:, [names.index(tag) for tag in TAGS]]
    np.testing.assert_array_equal(got, table().values[-30:])


def test_a_flat_message_is_a_sample_at_once_with_its_own_time():
    stream = Stream({"F1": {}, "F2": {}, "grade": {"states": {"Premium": 2}}})
    stream.send({"timestamp": PAST + 0.25, "F1": 1, "F2": "2.5", "grade": "premium"})
    stream.send({"timestamp": PAST + 0.5, "F1": None, "F2": True, "grade": -9999})
    stream.send({"timestamp": PAST + 0.75, "F1": "I/O Timeout", "F2": "OFF", "grade": 1e38})
    stream.send({"timestamp": PAST + 3, " f2": 4, "status": "running"})
    assert stream.times == [PAST + 0.25, PAST + 0.5, PAST + 0.75, PAST + 3]
    assert stream.rows == [[1, 2.5, 2], [None, 1, None], [None, 0, None], [None, 4, None]]


@pytest.mark.parametrize(
    "stamp",
    [
        *(PAST, PAST * 10**3, PAST * 10**6, PAST * 10**9, float(PAST), str(PAST)),
        *("2025-03-12T20:00:00Z", "2025-03-12T15:00:00.0000000-05:00", "2025-03-12 21:00:00"),
        *("12-Mar-25 21:00", "Wed, 12 Mar 2025 20:00:00 GMT", "12.03.2025 21:00:00"),
    ],
)
def test_spellings_of_a_time(stamp):
    stream = Stream(timezone="Europe/Oslo")
    stream.send({"timestamp": stamp, "F1": 1, "F2": 2})
    assert stream.times == [PAST]


def test_an_ambiguous_date_names_its_setting():
    message = {"timestamp": "03/12/2025 20:00", "F1": 1, "F2": 2}
    assert "date_order" in Stream().send(message)
    stream = Stream(input={"date_order": "mdy"})
    stream.send(message)
    assert stream.times == [PAST]


def test_local_times_pass_through_the_repeated_hour():
    stream = Stream(timezone="Europe/Oslo", sample_period="30min")
    for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00"):
        stream.send({"timestamp": f"2025-10-26 {clock}", "F1": 1, "F2": 2})
    assert np.diff(stream.times).tolist() == [1800] * 5


def test_bare_numbers_go_on_the_grid_by_their_arrival():
    stream = Stream()
    for step in range(5):
        stream.send(str(step).encode(), "plant/F1", after=0.98 if step else 0.5)
        stream.send(b"ON" if step < 3 else b"Bad", "plant/F2/value", after=0.02)
    stream.wait(7)
    assert stream.rows == [[0, 1], [1, 1], [2, 1], [3, None], [4, None]]
    np.testing.assert_allclose(stream.times, NOW + 0.51 + np.arange(5), rtol=0, atol=0.02)


def test_a_retained_value_stands_but_makes_no_sample():
    stream = Stream()
    stream.send(b"7", "plant/F2", retained=True)
    stream.wait(60)
    assert stream.rows == []
    stream.send(b"1", "plant/F1")
    stream.send(b"8", "plant/F2", after=1)
    stream.send(b"7", "plant/F2", retained=True)
    stream.send(b"2", "plant/F1", after=1)
    stream.wait(7)
    assert stream.rows == [[1, 7], [1, 8], [2, 8]]


def test_a_sample_waits_for_a_late_tag_but_not_for_ever():
    stream = Stream(restarts=True)
    for second in range(3):
        stream.send({"v": second, "t": PAST + second}, "F1", after=1)
    stream.send({"v": 10, "t": PAST}, "F2")
    assert stream.rows == [[0, 10]]
    stream.wait(6)
    assert stream.rows == [[0, 10], [1, 10], [2, 10]]
    assert "finished without it" in stream.send({"v": 11, "t": PAST + 1}, "F2")
    stream.send({"v": 3, "t": PAST + 3}, "F1")
    stream.wait(6)
    assert (stream.rows[3:], stream.rejected) == ([[3, 11]], {"late": 1})


def test_each_tag_has_its_own_maximum_age():
    stream = Stream({"F1": {}, "F2": {"max_age": 2}, "F3": {"max_age": 4}}, restarts=True)
    for tag in ("F2", "F3"):
        stream.send({"v": 9, "t": PAST}, tag)
    for second in range(6):
        stream.send({"v": second, "t": PAST + second}, "F1")
    stream.wait(6)
    assert [row[1:] for row in stream.rows] == [[9, 9]] * 3 + [[None, 9]] * 2 + [[None, None]]


def test_fast_tags_are_thinned_to_the_grid():
    stream = Stream(sample_period=10)
    for second in range(41):
        for tag in ("F1", "F2"):
            stream.send({"v": second, "t": PAST + second}, tag)
    assert stream.rows == [[second, second] for second in range(0, 41, 10)]


def test_an_unchanged_value_may_carry_an_old_time():
    stream = Stream()
    for second in range(4):
        values = [
            {"id": "F1", "v": second, "t": PAST + second},
            {"id": "F2", "v": 5, "t": PAST - 9e5},
        ]
        stream.send({"values": values})
    stream.wait(6)
    assert stream.times == [PAST + second for second in range(4)]
    assert stream.rows == [[second, 5] for second in range(4)]


def test_assemble_holds_what_flat_messages_leave_out():
    stream = Stream(input={"assemble": True})
    stream.send({"timestamp": PAST, "F1": 1, "F2": 2})
    stream.send({"timestamp": PAST + 2, "F1": 3})
    stream.wait(6)
    assert stream.rows == [[1, 2], [1, 2], [3, 2]]


def test_two_sources_of_one_tag_are_not_mixed():
    stream = Stream(("F1",))
    stream.send({"v": 1, "t": PAST}, "north/F1")
    assert "'north/F1' and 'south/F1'" in stream.send({"v": 2, "t": PAST + 1}, "south/F1")
    assert stream.rows == [[1]]


def test_the_state_carries_over_to_other_tags():
    stream = Stream()
    stream.send({"v": 5, "t": PAST}, "F2")
    stream.restart(tags={"F2": {}, "F3": {}})
    stream.send({"v": 6, "t": PAST}, "F3")
    assert stream.rows == [[5, 6]]


def test_keep_alives_are_not_mistakes():
    stream = Stream()
    stream.send({"MessageType": "ua-metadata", "MetaData": {"Fields": [{"Name": "F1"}]}})
    stream.send({"MessageType": "ua-data", "Messages": [{"MessageType": "ua-keepalive"}]})
    assert (stream.rows, stream.rejected) == ([], {})


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b'{"timestamp": 1, "F1"', "malformed"),
        (b"\xff\x00\x01", "malformed"),
        (b"hello", "malformed"),
        (b"a=" * 100_000 + b" x", "malformed"),
        ([1, 2], "no_tags"),
        ({"timestamp": PAST + 1, "other": 1}, "no_tags"),
        ({"timestamp": "noon", "F1": 1, "F2": 2}, "bad_time"),
        ({"timestamp": float("nan"), "F1": 1, "F2": 2}, "bad_time"),
        ({"F1": 1, "F2": 2}, "bad_time"),
        ({"timestamp": "9999-12-31T00:00:00Z", "F1": 1, "F2": 2}, "future"),
        (b" " * (MAX_BYTES + 1), "too_large"),
        (b'{"a":' * 33 + b"1" + b"}" * 33, "too_deep"),
        (b"[" * 100_000, "too_deep"),
        ({f"t{i}": 1 for i in range(100_001)}, "too_many_tags"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_counted_and_the_stream_goes_on(payload, reason):
    stream = Stream()
    stream.play([PAST])
    assert stream.send(payload)
    stream.play([PAST + 1])
    assert (stream.times, stream.rejected) == ([PAST, PAST + 1], {reason: 1})


def test_a_flood_of_names_adds_no_tag():
    stream = Stream(())
    stream.send({"timestamp": PAST, **{f"t{i}": 1 for i in range(MAX_TAGS + 1)}})
    assert (stream.decoder.tags, stream.rejected) == ((), {"too_many_tags": 1})


KEYS = st.sampled_from(
    [*TAGS, "timestamp", "t", "value", "v", "q", "id", "fields", "name", "tags", "Payload", "Type"]
) | st.sampled_from(["Body", "StatusCode", "Messages", "MessageType", "values", "date", ""])
KEYS |= st.sampled_from(
    ["Code", "qc", "F1_q", "device", "DataSetWriterId", "UaType", "propertyId", "seconds", "health"]
) | st.sampled_from(["ua-keepalive", "ua-keyframe", "ua-deltaframe", "doubleValue", "Timestamp"])
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8) | KEYS
LEAVES |= st.integers(PAST - 50, PAST + 50)
JSON = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=12
)


@given(st.lists(JSON | st.binary(), max_size=8), st.booleans())
def test_no_message_breaks_the_decoder_or_blocks_good_data(payloads, known):
    stream = Stream(TAGS if known else (), restarts=True)
    for number, payload in enumerate(payloads):
        stream.send(payload, ("samples", "plant/F1", "spBv1.0/g/NDATA/n")[number % 3])
    good = [PAST + 1000 + second for second in range(10)]
    for time in good:
        stream.send({"timestamp": time, **dict.fromkeys([*stream.decoder.tags, *TAGS], 1)})
    assert stream.times[-10:] == good


@each_format
def test_damaged_payloads_never_raise(gateway):
    random, stream = np.random.default_rng(2), Stream(TAGS, sample_period=60)
    for topic, payload in gateway(table(rows=150)):
        data = bytearray(encoded(payload))
        data[random.integers(len(data))] = random.integers(256)
        stream.send(bytes(data), topic)
    stream.restart()
    assert stream.rejected
    json.dumps(stream.rejected)
