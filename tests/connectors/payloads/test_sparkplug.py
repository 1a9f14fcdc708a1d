import gzip
import zlib

import pytest

from tests.connectors.payloads.gateways import encoder
from tests.connectors.payloads.stream import NOW, PAST, Stream


class Edge:
    """An edge node with the tags F1 and F2, the second on a device, heard by a restarting unit."""

    def __init__(self, **keys):
        self.spb, self.seq = encoder(), 0
        self.stream = Stream(restarts=True, **keys)

    def send(self, verb, second, *metrics, device=""):
        ms = (PAST + second) * 1000
        self.seq = 0 if verb == "NBirth" else (self.seq + 1) % 256
        made = tuple(
            self.spb.Metric(ms, name, self.spb.DataType[kind], value=value, alias=alias)
            for name, alias, kind, value in metrics
        )
        payload = getattr(self.spb, verb)(ms, self.seq, *([made] if verb != "DDeath" else []))
        return self.stream.send(payload.encode(), f"spBv1.0/g/{verb.upper()}/n{device}")

    def birth(self, second, first=1.0, other=2, aliases=(1, 2), session=0):
        own = ("F1", aliases[0], "FLOAT", first), ("spare", 9, "DOUBLE", 0.0)
        self.send("NBirth", second, ("bdSeq", None, "INT64", session), *own)
        self.send("DBirth", second, ("F2", aliases[1], "INT16", other), device="/d")

    def data(self, second, value, alias=1):
        return self.send("NData", second, (None, alias, "FLOAT", value))

    def death(self, session):
        metric = self.spb.Metric(0, "bdSeq", self.spb.DataType.INT64, value=session)
        self.stream.send(self.spb.NDeath(None, metric).encode(), "spBv1.0/g/NDEATH/n")

    @property
    def rows(self):
        self.stream.wait(6)
        return self.stream.rows


@pytest.fixture
def edge():
    return Edge()


def test_aliases_and_types_come_from_the_birth(edge):
    edge.birth(0)
    edge.data(1, 3702.3)
    edge.send("DData", 3, (None, 2, "INT16", -5), device="/d")
    edge.data(3, 8.0, alias=9)
    assert edge.rows == [[1, 2], [3702.3, 2], [3702.3, 2], [3702.3, -5]]
    assert (edge.stream.rejected, edge.stream.requests) == ({}, [])


def test_a_rebirth_may_change_the_aliases(edge):
    edge.birth(0)
    edge.birth(1, 3.0, 4, aliases=(2, 1))
    edge.data(2, 5.0, alias=2)
    assert edge.rows == [[1, 2], [3, 4], [5, 4]]


def test_sequence_numbers_wrap_and_values_hold_until_a_death(edge):
    edge.birth(0)
    for second in range(1, 300):
        edge.data(second, float(second))
    assert (edge.rows[-1], edge.stream.rejected) == ([299, 2], {})


def test_a_gap_in_the_sequence_asks_once_for_a_rebirth(edge):
    edge.birth(0)
    for second in (1, 2):
        edge.seq += 3
        assert "sequence number" in edge.data(second, 5.0)
    [(topic, payload)] = edge.stream.requests
    [metric] = edge.spb.NCmd.decode(payload).metrics
    assert (topic, metric.name, metric.value) == ("spBv1.0/g/NCMD/n", "Node Control/Rebirth", True)
    assert metric.timestamp // 1000 == NOW
    assert (edge.rows[-1], edge.stream.rejected) == ([5, 2], {"sequence_gap": 2})


@pytest.mark.parametrize("rebirth", [True, False])
def test_data_before_any_birth_gives_nothing(rebirth):
    edge = Edge(input={"rebirth": rebirth})
    edge.data(0, 1.0)
    assert (edge.rows, edge.stream.rejected) == ([], {"no_birth": 1})
    assert len(edge.stream.requests) == rebirth


def test_a_device_s_death_makes_its_tags_missing_until_its_birth(edge):
    edge.birth(0)
    edge.send("DDeath", 0, device="/d")
    edge.data(1, 3.0)
    edge.send("DBirth", 2, ("F2", 2, "INT16", 7), device="/d")
    assert edge.rows == [[1, 2], [3, None], [3, 7]]


@pytest.mark.parametrize(("session", "last"), [(4, [None, None, 1]), (3, [1, 2, 1])])
def test_a_node_s_death_counts_only_for_its_own_session(session, last):
    edge = Edge(tags=("F1", "F2", "F3"))
    edge.birth(0, session=4)
    edge.death(session)
    edge.stream.send({"v": 1, "t": PAST + 1}, "other/F3")
    assert edge.rows[-1] == last


def test_quality_and_templates(edge):
    from pysparkplug._protobuf import Payload

    payload = Payload(timestamp=PAST * 1000, seq=0)
    members = payload.metrics.add(name="Pump", datatype=19).template_value.metrics
    members.add(name="F1", datatype=10, double_value=1.5)
    stale = members.add(name="F2", datatype=10, double_value=2.5)
    stale.properties.keys.append("Quality")
    stale.properties.values.add(type=3, int_value=500)
    edge.stream.send(payload.SerializeToString(), "spBv1.0/g/NBIRTH/n")
    assert edge.rows == [[1.5, None]]


def test_a_birth_stamped_now_does_not_block_historical_data(edge):
    edge.birth(NOW - PAST)
    for second in range(4):
        edge.data(second, float(second))
    assert edge.rows == [[second, 2] for second in range(4)]


def test_commands_and_host_states_are_passed_over(edge):
    edge.stream.send(b"\x08\x01", "spBv1.0/g/NCMD/n")
    edge.stream.send({"online": True}, "spBv1.0/STATE/host")
    assert edge.stream.rejected == {}


def payload(second, seq):
    from pysparkplug._protobuf import Payload

    return Payload(timestamp=(PAST + second) * 1000, seq=seq)


def test_historical_values_are_told_and_leave_the_live_ones(edge):
    edge.birth(0)
    stored = payload(1, 2)
    stored.metrics.add(alias=2, timestamp=(PAST - 5) * 1000, is_historical=True, int_value=9)
    stored.metrics.add(alias=1, timestamp=(PAST - 5) * 1000, is_historical=True, float_value=9)
    edge.stream.send(stored.SerializeToString(), "spBv1.0/g/NDATA/n")
    edge.seq += 1
    edge.data(1, 3.0)
    assert (edge.rows, edge.stream.rejected["late"]) == ([[1, 2], [3, 2]], 1)
    assert edge.stream.told("backfill")[0].tags == ("F1",)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("int_value", 2**32 - 7),
        ("int_value", 2**16 - 7),
        ("long_value", 2**64 - 7),
        ("long_value", 2**32 - 7),
    ],
)
def test_an_integer_that_may_be_negative_is_missing_until_the_birth(edge, field, value):
    data = payload(0, 5)
    data.metrics.add(name="F1", int_value=12)
    data.metrics.add(name="F2", **{field: value})
    edge.stream.send(data.SerializeToString(), "spBv1.0/g/NDATA/n")
    assert edge.rows == [[12, None]]


def test_members_of_templates_go_by_their_aliases():
    edge = Edge(tags=("A/Speed", "B/Speed"))
    birth, data = payload(0, 0), payload(1, 1)
    for alias, name in ((10, "A"), (11, "B")):
        members = birth.metrics.add(name=name, alias=alias, datatype=19).template_value.metrics
        members.add(name="Speed", alias=1, datatype=3, int_value=alias)
        data.metrics.add(alias=alias).template_value.metrics.add(alias=1, int_value=2**32 - alias)
    edge.stream.send(birth.SerializeToString(), "spBv1.0/g/NBIRTH/n")
    edge.stream.send(data.SerializeToString(), "spBv1.0/g/NDATA/n")
    assert (edge.rows, edge.stream.rejected) == ([[10, 11], [-10, -11]], {})


@pytest.mark.parametrize(
    ("pack", "rejected"),
    [
        (gzip.compress, {}),
        (zlib.compress, {}),
        (lambda data: zlib.compress(data, wbits=-15), {}),
        (lambda data: gzip.compress(data)[:-9], {"malformed": 1}),
        (lambda _: gzip.compress(bytes(5 * 2**20)), {"too_large": 1}),
    ],
)
def test_compressed_payloads(edge, pack, rejected):
    inner, outer = payload(0, 0), payload(0, 0)
    inner.metrics.add(name="F1", datatype=10, double_value=1.5)
    outer.uuid, outer.body = "SPBV1.0_COMPRESSED", pack(inner.SerializeToString())
    edge.stream.send(outer.SerializeToString(), "spBv1.0/g/NBIRTH/n")
    assert (edge.rows, edge.stream.rejected) == ([] if rejected else [[1.5, None]], rejected)


def test_a_rebirth_is_asked_for_until_it_comes(edge):
    edge.data(0, 1.0)
    for _ in range(10):
        edge.stream.wait(10)
    assert (len(edge.stream.requests), list(edge.stream.alarms)) == (4, ["rebirth"])
    edge.birth(100)
    edge.stream.wait(100)
    assert (len(edge.stream.requests), edge.stream.alarms) == (4, {})


def test_a_death_is_an_alarm_until_the_next_birth(edge):
    edge.birth(0)
    edge.send("DDeath", 0, device="/d")
    assert edge.stream.alarms["source"].tags == ("F2",)
    edge.send("DBirth", 2, ("F2", 2, "INT16", 7), device="/d")
    assert edge.stream.alarms == {}


def test_a_quality_may_be_a_word(edge):
    data = payload(0, 5)
    for name, flag in (("F1", "Good"), ("F2", "Bad_Stale")):
        properties = data.metrics.add(name=name, double_value=1.5).properties
        properties.keys.append("Quality")
        properties.values.add(string_value=flag)
    edge.stream.send(data.SerializeToString(), "spBv1.0/g/NDATA/n")
    assert edge.rows == [[1.5, None]]
