import json

from connectors.files import open_table
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from monitor.plant import Plant

START = 1_741_809_600  # 2025-03-12 20:00 UTC


class Read:
    def __init__(self, paths, **keys):
        self.table = open_table(paths, Plant.parse(keys))
        self.samples = Samples.join(list(self.table.blocks()))
        self.summary = json.loads(json.dumps(self.table.summary()))
        self.notes = " ".join(self.summary["notes"])
        self.tags = self.table.tags
        self.seconds = [(time - START * SECOND) / SECOND for time in self.samples.times.tolist()]
        self.rows = [[None if v != v else v for v in row] for row in self.samples.values.tolist()]


def at(second):
    return iso(round((START + second) * SECOND))


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)
