import numpy as np
import pytest

from connectors.opcua.live import Live
from connectors.opcua.sampling import Coverage, Sampler
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant

NOW = 1_700_000_000


def readings(*changes):
    columns, seconds, values = np.array(changes, float).reshape(-1, 3).T
    return columns.astype(int), NOW * SECOND + np.round(seconds * SECOND).astype(int), values


class Server:
    """Three tags at a sample a second, whose first values date from a day ago."""

    def __init__(self, **tag):
        plant = Plant.parse({"sample_period": 1, "tags": {"A": {}, "B": {}, "C": tag}})
        self.live, self.blocks = Live(Sampler(plant, plant.inputs), 5), []
        self.live.sampler.skip_to(NOW * SECOND)
        self.live.begin(NOW * SECOND, NOW * SECOND)
        self.publish(0, *((column, -86_400, -1) for column in range(3)))

    def publish(self, second, *changes):
        self.blocks += self.live.take(round((NOW + second) * SECOND), readings(*changes))

    @property
    def rows(self):
        samples = Samples.join(self.blocks)
        seconds = np.round(samples.times / SECOND - NOW, 2).tolist()
        return dict(zip(seconds, samples.values.tolist(), strict=True))


def test_values_stand_while_the_server_is_heard_and_a_late_change_keeps_its_time():
    server = Server(max_age="1d")
    for second in range(1, 21):
        server.publish(second, *[(0, 3, 7)] * (second == 6))
    assert list(server.rows) == list(range(12))
    assert [row[0] for row in server.rows.values()] == [-1] * 3 + [7] * 9
    assert np.isnan(server.rows[5][2])


def test_a_sample_waits_for_nothing_once_every_tag_has_reached_it():
    server = Server()
    server.publish(1.1, *((column, 1, 5) for column in range(3)))
    assert server.rows[1] == [5, 5, 5]


def test_a_scan_is_never_torn_while_it_drifts_through_the_grid():
    server = Server()
    for scan in range(1, 400):
        changes = ((column, scan * 1.013 + column * 0.02, scan) for column in range(3))
        server.publish(scan * 1.013 + 0.1, *changes)
    assert len(server.rows) > 390
    assert all(len(set(row)) == 1 for row in server.rows.values())


@pytest.mark.parametrize("error", [-3600, 3600, "stopped"])
def test_one_wrong_clock_among_right_ones(error):
    server = Server()
    for n in range(1, 30):
        server.publish(n, (0, n, n), (1, n, n), (2, -9 if error == "stopped" else n + error, n))
    assert all(server.rows[n] == [n, n, n] for n in range(1, 24))
    assert "source times of C" in server.live.notices["clock"]


@pytest.mark.parametrize(
    ("shift", "speed"), [(-86_400 * 400, 1), (7200, 1), (0, 50), (-(10**6), 50)]
)
def test_a_clock_that_all_tags_share_is_followed(shift, speed):
    server = Server()
    for second in range(1, 30):
        scans = range((second - 1) * speed + 1, second * speed + 1)
        server.publish(second, *((c, shift + n, n) for c in range(2) for n in scans))
    assert all(server.rows[shift + n] == [n, n, -1] for n in range(1, 20 * speed))
    assert len(server.rows) <= 29 * speed + 1
    assert not server.live.notices


def test_a_wrong_clock_does_not_take_over_while_the_others_are_quiet():
    server = Server()
    for n in range(1, 200):
        changes = {1: [(0, n, n), (1, n, n)], 30: [(2, n - 3600, n)]}
        server.publish(n, *changes.get(n % 60, []))
    assert list(server.rows) == list(range(194))
    assert server.rows[150] == [121, 121, 150]


def test_a_clock_that_is_set_back_does_not_stop_the_samples():
    server = Server()
    for n in range(1, 60):
        server.publish(n, *((column, n - 3600 * (n >= 30), n) for column in range(3)))
    assert [row[0] for row in server.rows.values()][-20:] == list(range(40, 60))


@pytest.mark.parametrize("every", [1, 20])
def test_a_hole_in_the_history_is_no_steady_state(every):
    seconds = [n for n in range(0, 1000, every) if not 400 < n < 600]
    sampler = Sampler(Plant(sample_period=1), ["A"])
    times, grid = (NOW + np.array(seconds)) * SECOND, (NOW + np.arange(1000)) * SECOND
    assert np.flatnonzero(~Coverage().of(grid, times, sampler)).tolist() == list(range(401, 600))
