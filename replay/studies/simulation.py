"""A simulated plant whose truth is known: a flow network, its meters, and what goes wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from monitor.core.arrays import Bools, Floats
from monitor.core.samples import Samples
from monitor.core.times import SECOND


@dataclass(frozen=True)
class Follower:
    """A variable, such as a temperature, that follows the flows with a first-order lag."""

    normal: float
    gains: Mapping[str, float]
    lag: float = 5.0
    """The time constant, in samples."""


@dataclass(frozen=True)
class Network:
    """Feeds, and nodes that share their inflow among their outflows. Recycles are allowed."""

    feeds: Mapping[str, float]
    nodes: Mapping[str, tuple[Sequence[str], Mapping[str, float]]]
    """For each node its inflows, and each outflow's share."""
    sigmas: Mapping[str, float]
    """The meters, on streams and on followers."""
    followers: Mapping[str, Follower] = field(default_factory=dict)
    wander: float = 0.02
    """The standard deviation of each feed, as a share of it."""
    wander_time: float = 20.0
    """The feeds' time constant, in samples."""

    @property
    def streams(self) -> list[str]:
        return [*self.feeds, *(name for _, outflows in self.nodes.values() for name in outflows)]


@dataclass(frozen=True)
class Ageing:
    """Meter failures after eq. 5.4 of Tamhane, Iordache and Mah (1988).

    At age T samples a sound meter fails with probability 1 − (1 − first)·exp(−growth·(T − 1)).
    """

    first: float
    growth: float = 0.0
    sizes: tuple[float, float] = (4.0, 8.0)
    """The range of a failed meter's bias, in sigmas. Its sign is random."""

    def lifetime(self, rng: np.random.Generator) -> int:
        """Draw the age at failure, by inverting the cumulative hazard a·T + growth·T(T − 1)/2."""
        hazard, linear = rng.exponential(), -np.log1p(-self.first) - self.growth / 2
        root = np.sqrt(linear**2 + 2 * self.growth * hazard)
        return max(1, int(np.ceil(2 * hazard / (linear + root))))


@dataclass(frozen=True)
class Run:
    """Readings, with the truth behind them."""

    samples: Samples
    truth: Floats
    biased: Bools


class Simulator:
    """Runs a network. Change `biases`, `leaks` and `upsets` between calls of `run`."""

    def __init__(
        self,
        network: Network,
        rng: np.random.Generator,
        *,
        start: int = 1_700_000_000 * SECOND,
        period: float = 1.0,
        ageing: Mapping[str, Ageing] | None = None,
    ) -> None:
        self.network = network
        self.tags = tuple(network.sigmas)
        self.biases: dict[str, float] = {}
        """What each meter adds to its reading."""
        self.leaks: dict[str, float] = {}
        """The flow that each node loses."""
        self.upsets: dict[str, float] = {}
        """What is added to a feed or a follower. It takes effect through that variable's lag."""
        self.count = 0
        self._rng, self._start, self._period = rng, start, round(period * SECOND)
        self._ageing = ageing or {}
        self._fails_at = {tag: law.lifetime(rng) for tag, law in self._ageing.items()}
        self._memory: dict[str, Floats] = {}
        self._column = {name: i for i, name in enumerate(network.streams)}
        routing = np.eye(len(self._column))
        for inflows, outflows in network.nodes.values():
            for outflow, share in outflows.items():
                routing[self._column[outflow], [self._column[name] for name in inflows]] -= share
        self._response = np.linalg.inv(routing)
        self._normal = self._response[:, : len(network.feeds)] @ list(network.feeds.values())

    def repair(self, tag: str) -> bool:
        """Inspect a meter, make it as good as new if it had failed, and say whether it had."""
        failed = bool(self.biases.pop(tag, 0.0))
        if failed and tag in self._ageing:
            self._fails_at[tag] = self.count + self._ageing[tag].lifetime(self._rng)
        return failed

    def run(self, rows: int) -> Run:
        network, numbers = self.network, self.count + np.arange(rows)
        flows = self._flows(rows)
        true = dict(zip(network.streams, flows.T, strict=True))
        moved = dict(zip(network.streams, (flows - self._normal).T, strict=True))
        for name, follower in network.followers.items():
            push = np.full(rows, self.upsets.get(name, 0.0))
            push += sum(gain * moved[stream] for stream, gain in follower.gains.items())
            true[name] = follower.normal + self._lagged(name, push, follower.lag)
        truth = np.column_stack([true[tag] for tag in self.tags])
        bias = np.tile([self.biases.get(tag, 0.0) for tag in self.tags], (rows, 1))
        for tag, moment in list(self._fails_at.items()):
            if moment < self.count + rows:
                size = self._rng.uniform(*self._ageing[tag].sizes) * self._rng.choice([-1, 1])
                self.biases[tag] = float(size * network.sigmas[tag])
                bias[numbers >= moment, self.tags.index(tag)] = self.biases[tag]
                del self._fails_at[tag]
        noise = self._rng.normal(size=truth.shape) * list(network.sigmas.values())
        self.count += rows
        times = self._start + numbers * self._period
        return Run(Samples(self.tags, times, truth + bias + noise), truth, bias != 0)

    def _flows(self, rows: int) -> Floats:
        network = self.network
        sources = np.zeros((rows, len(self._column)))
        # A lag shrinks white noise's variance by tanh(1 / 2τ).
        spread = network.wander / np.sqrt(np.tanh(0.5 / network.wander_time))
        for name, normal in network.feeds.items():
            push = self.upsets.get(name, 0.0) + normal * spread * self._rng.normal(size=rows)
            sources[:, self._column[name]] = normal + self._lagged(name, push, network.wander_time)
        for node, lost in self.leaks.items():
            for outflow, share in network.nodes[node][1].items():
                sources[:, self._column[outflow]] -= share * lost
        return sources @ self._response.T

    def _lagged(self, name: str, push: Floats, lag: float) -> Floats:
        keep = np.exp(-1 / lag)
        memory = self._memory.get(name, np.zeros(1))
        lagged, self._memory[name] = lfilter([1 - keep], [1, -keep], push, zi=memory)
        return np.asarray(lagged, np.float64)
