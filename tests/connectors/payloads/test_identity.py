import pytest

from monitor.core.errors import InputError
from tests.connectors.payloads.stream import NOW, Stream

PUMPS = {
    "topics": lambda n, t, v: (f"site/pump{n}/data", {"timestamp": t, "bar": v}),
    "field": lambda n, t, v: ("site", {"timestamp": t, "deviceId": f"pump{n}", "bar": v}),
    "name": lambda n, t, v: ("site", {"timestamp": t, "name": f"pump{n}", "bar": v}),
    "serial": lambda n, t, v: ("site", {"timestamp": t, "sn": f"pump{n}", "bar": v}),
    "object": lambda n, t, v: ("site", {"t": t, "device": {"id": f"pump{n}"}, "data": {"bar": v}}),
    "sensor": lambda n, t, v: ("site", {"t": t, "sensor_id": f"pump{n}", "tag": "bar", "v": v}),
    "telegraf": lambda n, t, v: ("site", f"modbus,rig=pump{n} bar={v} {t}".encode()),
    "litmus": lambda n, t, v: (
        "site",
        {"deviceName": f"pump{n}", "tagName": "bar", "value": v, "timestamp": t},
    ),
    "writers": lambda n, t, v: (
        "site",
        {"DataSetWriterName": f"pump{n}", "Timestamp": t, "Payload": {"bar": v}},
    ),
}
each_layout = pytest.mark.parametrize("layout", PUMPS.values(), ids=PUMPS)


def run_pumps(stream, layout, seconds=range(10), pumps=(1, 2)):
    for second in seconds:
        for n in pumps:
            topic, payload = layout(n, NOW + second, 10 * n)
            stream.send(payload, topic, after=1 / len(pumps))
    stream.wait(6)


@each_layout
def test_two_devices_never_share_a_tag_even_when_the_first_dies(unit, layout):
    stream = unit(("bar",))
    run_pumps(stream, layout)
    run_pumps(stream, layout, range(16, 80), pumps=[2])
    assert stream.rows == [[10]] * 10
    assert "pump2.bar" in stream.alarms["ambiguous"].message
    assert stream.rejected["ambiguous"] >= 70


@each_layout
def test_tags_can_name_their_devices(unit, layout):
    stream = unit(("pump1.bar", "pump2.bar"))
    run_pumps(stream, layout)
    assert (stream.rows, stream.alarms) == ([[10, 20]] * 10, {})


@each_layout
def test_with_no_tags_named_each_device_gets_its_own(unit, layout):
    stream = unit(())
    run_pumps(stream, layout)
    assert (stream.decoder.tags, stream.rows[-5:]) == (("bar", "pump2/bar"), [[10, 20]] * 5)


@pytest.mark.parametrize("key", ["unit_id", "slave", "sensorId"])
def test_devices_may_have_numbers(unit, key):
    for tags, row in ((("bar",), [10]), (("1.bar", "2.bar"), [10, 20]), ((), [10, 20])):
        stream = unit(tags)
        run_pumps(stream, lambda n, t, v: ("site", {"timestamp": t, key: n, "bar": v}))
        assert stream.rows[-5:] == [row] * 5


@pytest.mark.parametrize(
    "field",
    [
        lambda n: {"pump": n % 2},
        lambda n: {"pump": ("on", "off")[n % 2]},
        lambda n: {"id": 990 + n},
        lambda n: {"channel": n % 2},
    ],
)
def test_states_and_message_numbers_are_no_devices(unit, field):
    stream = unit(("F1",))
    for second in range(20):
        stream.send({"timestamp": NOW + second, "F1": second, **field(second)}, after=1)
    assert (stream.column("F1"), stream.alarms) == (list(range(20)), {})


def test_a_label_that_changes_is_no_other_device(unit):
    stream = unit(("F1",))
    for second in range(20):
        stream.send(f"plc,batch=b{second // 5 % 2} F1={second} {NOW + second}".encode(), after=1)
    assert (stream.column("F1"), stream.alarms) == (list(range(20)), {})


def test_a_tag_follows_its_only_source_to_another_topic_and_says_so(unit):
    stream = unit(("F1",))
    for second in range(60):
        stream.send({"t": NOW + second, "F1": second}, "old" if second < 10 else "new", after=1)
    assert (stream.rows[-1], stream.alarms) == ([59], {})
    assert stream.told("moved_tags")[0].tags == ("F1",)


@pytest.mark.parametrize("by_topic", [False, True])
def test_a_rename_at_the_gateway_costs_nothing_with_an_alias(unit, by_topic):
    stream = unit({"F1": {"aliases": ["FT-101"]}})
    for second in range(10):
        name = "F1" if second < 5 else "FT-101"
        key, topic = ("value", f"plant/{name}") if by_topic else (name, "plant")
        stream.send({"timestamp": NOW + second, key: second}, topic, after=1)
    stream.wait(6)
    assert (stream.column("F1"), stream.notices, stream.alarms) == (list(range(10)), [], {})


def test_a_renamed_tag_keeps_its_value():
    stream = Stream()
    stream.send({"v": 5, "t": NOW}, "F2")
    stream.restart(tags={"F1": {}, "level": {"aliases": ["F2"]}})
    stream.send({"v": 6, "t": NOW}, "F1")
    assert stream.rows == [[6, 5]]


def test_an_alias_cannot_stand_for_two_tags():
    with pytest.raises(InputError, match=r"F2\.aliases: 'F1' already stands"):
        Stream({"F1": {}, "F2": {"aliases": ["F1"]}})


def test_new_and_vanished_tags_are_reported_once(unit):
    stream = unit(("F1", "F2", "F3"))
    for second in range(200):
        renamed = {"F3" if second < 10 else "FT3": 3}
        stream.send({"timestamp": NOW + second, "seq": 0, "F1": 1, "F2": 2, **renamed}, after=1)
    assert [(key, finding.tags) for key, finding in stream.notices] == [
        ("new_tags", ("FT3",)),
        ("vanished_tags", ("F3",)),
    ]


def two_topics(stream, seconds, topics=("north", "south")):
    for second in seconds:
        for topic in topics:
            fields = {"north": {"F1": second}, "south": {"F2": 5, "F3": second}}[topic]
            stream.send({"timestamp": NOW + second, **fields}, topic, after=1 / len(topics))


def test_a_dead_topic_is_soon_missing_and_is_named(unit):
    stream = unit(("F1", "F2", "F3"), topics=["north", "south"])
    two_topics(stream, range(10))
    two_topics(stream, range(10, 30), ["north"])
    assert "south" in stream.alarms["source"].message
    assert stream.alarms["source"].tags == ("F2", "F3")
    two_topics(stream, range(30, 33))
    assert stream.column("F2") == [5] * 12 + [None] * 18 + [5] * 3
    assert stream.alarms == {}


def test_a_topic_that_speaks_only_on_change_is_not_dead(unit):
    stream = unit()
    for second in range(100):
        stream.send({"t": NOW + second, "v": second}, "F1", after=1)
        if second < 6:
            stream.send({"t": NOW + second, "v": second}, "F2")
    assert (stream.rows[-1][1], stream.alarms, stream.notices) == (5, {}, [])
