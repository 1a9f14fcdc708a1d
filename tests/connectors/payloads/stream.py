"""A decoder with a wall clock that the test moves."""

from connectors.payloads import Decoder, Message
from monitor.core.samples import Samples
from monitor.core.stored import pack, unpack
from monitor.core.times import SECOND
from monitor.plant import Plant
from tests.connectors.payloads.gateways import encoded

NOW = 1_800_000_000  # the wall clock at the start, in seconds
PAST = 1_741_809_600


class Stream:
    def __init__(self, tags=("F1", "F2"), restarts=False, topics=(), **keys):
        self.topics = topics
        tags = tags if isinstance(tags, dict) else {tag: {} for tag in tags}
        self.plant = Plant.parse({"sample_period": 1, "tags": tags} | keys)
        self.decoder, self.now, self.restarts = (
            Decoder(self.plant, self.topics),
            NOW * SECOND,
            restarts,
        )
        self._blocks, self.requests, self.notices = [], [], []

    def send(self, payload, topic="samples", after=0.001, retained=False):
        self.now += round(after * SECOND)
        problem = self.decoder.feed(Message(topic, encoded(payload), self.now, retained))
        self._take()
        return problem

    def play(self, times, after=0.001, value=1.0):
        for time in times:
            self.send({"timestamp": time, "F1": value, "F2": time % 7}, after=after)

    def wait(self, seconds):
        self.now += round(seconds * SECOND)
        self.decoder.tick(self.now)
        self._take()

    def _take(self):
        self._blocks.append(self.decoder.take())
        self.requests += self.decoder.requests
        self.decoder.requests.clear()
        self.notices += self.decoder.notices.events
        self.decoder.notices.events.clear()
        if self.restarts:
            self.restart()

    def restart(self, **keys):
        state = pack(self.decoder.save())
        self.plant = self.plant.changed(**keys) if keys else self.plant
        self.decoder = Decoder(self.plant, self.topics)
        self.decoder.restore(unpack(state))
        return len(state)

    @property
    def samples(self):
        tags = self.decoder.tags
        return Samples.join([self.decoder.take(), *(b for b in self._blocks if b.tags == tags)])

    @property
    def times(self):
        return [time / SECOND for time in self.samples.times.tolist()]

    @property
    def rows(self):
        return [[None if v != v else v for v in row] for row in self.samples.values.tolist()]

    @property
    def rejected(self):
        return dict(self.decoder.rejected)

    def column(self, tag):
        return [row[self.decoder.tags.index(tag)] for row in self.rows]

    def told(self, key):
        return [finding for name, finding in self.notices if name == key]

    @property
    def alarms(self):
        return self.decoder.notices.alarms
