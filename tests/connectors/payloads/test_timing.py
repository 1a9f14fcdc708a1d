import pytest

from monitor.core.times import SECOND
from tests.connectors.payloads.stream import NOW, PAST, Stream


def gateways(stream, seconds, skew, order=("north", "south"), period=1):
    for second in seconds:
        stream.now = (NOW + second * period) * SECOND
        for topic in order:
            tag, error = {"north": ("F1", 0), "south": ("F2", skew)}[topic]
            stream.send({"timestamp": NOW + second * period + error, tag: second}, topic, 0.1)


@pytest.mark.parametrize("skew", [3600, -3600, 40, -40, 9 * 10**8, -NOW + 10**6])
@pytest.mark.parametrize("order", [("north", "south"), ("south", "north")])
def test_a_wrong_clock_is_named_and_its_readings_are_used(unit, skew, order):
    stream = unit()
    gateways(stream, range(20), skew, order)
    stream.wait(6)
    assert stream.rows[-17:] == [[second, second] for second in range(3, 20)]
    assert stream.column("F1")[-20:] == list(range(20))
    assert stream.times[-1] == NOW + 19
    assert "south is" in stream.alarms["clock"].message
    assert ("ahead" in stream.alarms["clock"].message) == (skew > 0)
    assert stream.told("backfill") == []


@pytest.mark.parametrize("skew", [3600, -3600])
def test_a_clock_that_goes_wrong_and_is_mended_costs_no_reading(unit, skew):
    stream = unit()
    gateways(stream, range(10), 0)
    gateways(stream, range(10, 20), skew)
    assert stream.alarms["clock"].tags == ("F2",)
    gateways(stream, range(20, 30), 0)
    stream.wait(6)
    assert (stream.rows, stream.alarms) == ([[second, second] for second in range(30)], {})


def test_one_wrong_clock_among_the_values_of_a_message(unit):
    stream = unit()
    for second in range(20):
        values = [("F1", NOW + second), ("F2", NOW + second - 7200 * (second > 9))]
        stream.send({"values": [{"id": n, "v": second, "t": t} for n, t in values]}, after=1)
    stream.wait(6)
    assert (stream.rows[-5:], list(stream.alarms)) == ([[s, s] for s in range(15, 20)], ["clock"])


def test_the_clock_of_an_only_source_is_named_once_and_left_alone(unit):
    stream = unit()
    stream.play(range(NOW - 7200, NOW - 7160), after=1)
    [notice] = stream.told("clock")
    assert "2 h behind" in notice.message
    assert stream.times == list(range(NOW - 7200, NOW - 7160))


def test_a_queue_at_the_broker_is_no_wrong_clock(unit):
    stream = unit()
    gateways(stream, range(10), 0)
    stream.wait(300)
    for second in range(10, 310):
        for topic, tag in (("north", "F1"), ("south", "F2")):
            stream.send({"timestamp": NOW + second, tag: second}, topic, 0.01)
    assert stream.rows == [[second, second] for second in range(310)]
    assert (stream.alarms, stream.notices) == ({}, [])


def test_backfill_is_counted_and_told(unit):
    stream = unit()
    stream.play(range(NOW, NOW + 5), after=1)
    stream.wait(30)
    stream.play([NOW + 35, *range(NOW + 5, NOW + 35)])
    stream.play(range(NOW + 36, NOW + 40), after=1)
    [notice] = stream.told("backfill")
    assert (notice.details["count"], notice.tags) == (60, ("F1", "F2"))
    assert stream.rejected == {"late": 30}


def test_one_source_s_backfill_is_told_and_never_passes_for_the_present(unit):
    stream = unit()
    gateways(stream, range(10), 0)
    gateways(stream, range(10, 70), 0, ["north"])
    for second in range(10, 70):
        stream.send({"timestamp": NOW + second, "F2": second}, "south")
    gateways(stream, range(70, 75), 0)
    assert all(f2 in (f1, 9, None) for f1, f2 in stream.rows)
    assert stream.told("backfill")[0].tags == ("F2",)
    assert "clock" not in stream.alarms


def test_a_queue_of_untimed_messages_is_counted_and_told(unit):
    stream = unit()
    for pause in [1] * 5 + [30] + [0.001] * 29 + [1] * 5:
        stream.send(b"1", "F1", after=pause)
        stream.send(b"2", "F2", after=0.0001)
    [notice] = stream.told("queue")
    assert (notice.details["count"], stream.rejected) == (60, {"untimed": 58})


def test_a_source_that_is_faster_than_the_grid_is_no_queue(unit):
    stream = unit(("F1",), sample_period=5)
    for _ in range(100):
        stream.send(b"1", "F1", after=0.5)
    assert (stream.notices, stream.rejected) == ([], {})


@pytest.mark.parametrize(("retained", "stands"), [({"v": 7, "t": NOW - 86_400}, 0), (b"7", 31)])
def test_a_retained_value_goes_stale_unless_its_tag_has_a_maximum_age(unit, retained, stands):
    stream = unit({"F1": {}, "F2": {}, "F3": {"max_age": "2d"}})
    for tag in ("F2", "F3"):
        stream.send(retained, tag, retained=True)
    for second in range(1, 51):
        stream.send({"v": 1, "t": NOW + second}, "F1", after=1)
    stream.wait(6)
    assert stream.column("F2") == [7] * stands + [None] * (50 - stands)
    assert stream.column("F3") == [7] * 50
    assert stream.told("retained")[0].tags == ("F2",)


def test_an_old_retained_sample_is_not_judged(unit):
    stream = unit()
    stream.send({"timestamp": PAST, "F1": 1, "F2": 2}, retained=True)
    stream.wait(3)
    assert (stream.rows, len(stream.told("retained"))) == ([], 1)


def test_a_heartbeat_keeps_a_steady_value_alive_until_it_stops_or_turns_bad(unit):
    stream = unit({"F1": {}, "F2": {"max_age": 3}, "F3": {"max_age": 3}})
    for second in range(40):
        stream.send({"v": second, "t": NOW + second}, "F1", after=0.9)
        if second < 25:
            stream.send({"v": 5, "t": NOW}, "F2", after=0.05)
        stream.send({"v": 6, "t": NOW, "q": second < 30}, "F3", after=0.05)
    stream.wait(6)
    assert stream.column("F2") == [5] * 27 + [None] * 13
    assert stream.column("F3") == [6] * 30 + [None] * 10


def test_heartbeats_alone_give_samples(unit):
    stream = unit({"F1": {"max_age": 3}, "F2": {"max_age": 3}})
    for _ in range(20):
        stream.send({"v": 1, "t": NOW}, "F1", after=1)
        stream.send({"v": 2, "t": NOW}, "F2")
    stream.wait(6)
    assert stream.rows == [[1, 2]] * 19


@pytest.mark.parametrize("period", [0.1, 7, 60])
@pytest.mark.parametrize("timed", [True, False])
def test_with_no_sample_period_it_is_measured(unit, period, timed):
    stream = unit(sample_period=None)
    for step in range(20):
        for tag, late in (("F1", 0), ("F2", 0.05 + 0.01 * (step % 2))):
            stream.now = round((NOW + (step + late) * period) * SECOND)
            stamp = {"t": stream.now} if timed else {}
            stream.send({"v": step, **stamp}, tag, after=0)
    stream.wait(period + 6)
    assert stream.decoder.period == period
    assert stream.rows[-15:] == [[step, step] for step in range(5, 20)]
    assert len(stream.rows) <= 23
    assert "source" not in stream.alarms


def test_a_clock_that_stands_still_is_named_and_its_values_are_used(unit):
    stream = unit()
    for second in range(20):
        stream.send({"v": second, "t": NOW + second}, "F1", after=0.9)
        stream.send({"v": second, "t": NOW}, "F2", after=0.1)
    stream.wait(6)
    assert stream.rows == [[second, second] for second in range(20)]
    assert [notice.tags for notice in stream.told("clock")] == [("F2",)]


def test_a_cause_that_goes_on_is_told_ever_more_rarely_with_nothing_left_out():
    stream = Stream()
    for second in range(0, 4000, 10):
        stream.play([NOW + second], after=10)
        stream.play([NOW + second - 15] if second > 20 else [], value=2.0)
    stream.wait(10_000)
    counts = [notice.details["count"] for notice in stream.told("backfill")]
    assert len(counts) <= 8
    assert sum(counts) == 2 * stream.rejected["late"] > 700
