import pytest

from connectors.payloads.timeline import REMEMBERED
from tests.connectors.payloads.stream import NOW, PAST, Stream

YEAR_2099 = 4_070_908_800


@pytest.fixture(params=[False, True], ids=["running", "restarting"])
def stream(request):
    return Stream(restarts=request.param)


def seconds(start, count):
    return list(range(start, start + count))


@pytest.mark.parametrize("rogue", [YEAR_2099, NOW, PAST + 600, 0, PAST - 86_400])
@pytest.mark.parametrize("at", [0, 1, 2, 20])
def test_one_rogue_time_costs_no_good_sample(stream, rogue, at):
    good = seconds(PAST, 30)
    stream.play([*good[:at], rogue, *good[at:]])
    assert [time for time in stream.times if time != rogue] == good
    if at or rogue == YEAR_2099:
        assert stream.times == good
        assert stream.rejected == {"future" if rogue > PAST else "late": 1}


@pytest.mark.parametrize("rogue", [YEAR_2099, NOW])
@pytest.mark.parametrize("at", [0, 5])
def test_nor_does_it_among_separate_tags(stream, rogue, at):
    for second in range(10):
        if second == at:
            stream.send({"v": 99, "t": rogue}, "F1")
        for tag in ("F1", "F2"):
            stream.send({"v": second, "t": PAST + second}, tag)
    stream.wait(6)
    assert stream.times == seconds(PAST, 10)
    assert stream.rows == [[second, second] for second in range(10)]


def test_several_far_future_times_are_no_gap(stream):
    stream.play([*seconds(PAST, 5), *seconds(YEAR_2099, 10)])
    stream.wait(60)
    stream.play(seconds(PAST + 5, 5))
    assert (stream.times, stream.rejected) == (seconds(PAST, 10), {"future": 10})


def test_a_real_gap_is_followed_and_nothing_is_lost(stream):
    times = [*seconds(PAST, 5), *seconds(PAST + 90 * 86_400, 5)]
    stream.play(times)
    assert (stream.times, stream.rejected) == (times, {})


def test_a_rogue_time_just_after_a_gap_is_still_caught(stream):
    times = [*seconds(PAST, 5), *seconds(PAST + 9000, 5)]
    stream.play([*times[:6], YEAR_2099, *times[6:]])
    assert (stream.times, stream.rejected) == (times, {"future": 1})


def test_a_gap_that_the_wall_clock_shares_needs_no_confirming(stream):
    stream.play([NOW])
    stream.play([NOW + 7200], after=7200)
    assert stream.times == [NOW, NOW + 7200]


def test_a_last_message_after_a_gap_is_not_held_for_ever(stream):
    stream.play([PAST, PAST + 1, PAST + 100])
    stream.wait(6)
    assert stream.times == [PAST, PAST + 1, PAST + 100]


def test_silence_does_not_confirm_a_time_that_is_yet_to_come(stream):
    stream.play([NOW, NOW + 600])
    stream.wait(6)
    stream.play([NOW + 6])
    assert (stream.times, stream.rejected) == ([NOW, NOW + 6], {"future": 1})


def test_a_stream_may_run_ahead_of_the_wall_clock():
    stream = Stream(sample_period="1h")
    times = list(range(NOW, NOW + 400 * 86_400, 3600))
    stream.play(times)
    assert (stream.times, stream.rejected) == (times, {})


def test_a_stream_may_be_far_slower_than_its_period(stream):
    times = list(range(PAST, PAST + 3600, 180))
    stream.play(times)
    assert (stream.times, stream.rejected) == (times, {})


def test_late_and_repeated_times_are_counted(stream):
    stream.play(seconds(PAST, 20))
    stream.play([PAST + 19, PAST + 3])
    stream.play([PAST + 19, *seconds(PAST + 2, 8)], value=2.0)
    stream.play([PAST + 20])
    assert (stream.times, stream.rejected) == (seconds(PAST, 21), {"repeated": 3, "late": 8})


@pytest.mark.parametrize(("count", "pause"), [(60, 0.001), (12, 1)], ids=["fast", "live"])
def test_a_clock_that_is_set_back_is_followed(stream, count, pause):
    stream.play(seconds(PAST, 100), pause)
    stream.play(seconds(PAST + 10, count), pause, value=2.0)
    assert stream.times == [*seconds(PAST, 100), *seconds(PAST + 10, count)]


def test_a_burst_of_old_messages_is_no_clock_set_back():
    stream, times = Stream(), seconds(NOW, 3 * REMEMBERED)
    stream.play(times)
    assert stream.restart() < 20_000
    stream.play(times, after=0.01)
    stream.play([times[-1] + 1])
    assert stream.times == [*times, times[-1] + 1]
    assert sum(stream.rejected.values()) == len(times)


def test_a_retained_sample_counts_once(stream):
    for _ in range(3):
        stream.send({"F1": 1, "F2": 2}, retained=True, after=60)
    assert len(stream.times) == 1
