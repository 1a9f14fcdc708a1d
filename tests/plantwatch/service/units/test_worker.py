import json
import threading
import time
from contextlib import closing

import structlog

from connectors.payloads import Message
from connectors.plantfile import PlantFile
from connectors.storage.store import Delivery, Store
from monitor.plant import Plant
from plantwatch.service.judging.setup import Setup
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.units.pacing import Pacing
from plantwatch.service.units.worker import Worker
from tests.plantwatch.service.plants import rows

PLANT = {"sample_period": 1, "tags": {"F1": {"range": [0, 10]}}, "stages": {"sensors": {}}}


def test_whoever_reads_an_event_finds_its_alarm_in_the_snapshot(tmp_path, monkeypatch):
    """Even in a large fleet, whose snapshots are otherwise seldom made."""
    (pacing := Pacing()).share_among(1000)
    setup = Setup(PlantFile(tmp_path / "p.toml", Plant.parse(PLANT)), None, None)
    with closing(Store(tmp_path / "store.db")) as store:
        worker, seen, make = (
            Worker(setup, store, None, pacing, structlog.get_logger()),
            [],
            Snapshot.of,
        )
        worker._step(tick=False, closing=False)
        reader = threading.Thread(
            target=lambda: seen.append((len(store.history(9)), len(worker.snapshot.alarms)))
        )

        def slowly(engine):
            reader.start()
            reader.join(0.2)
            return make(engine)

        monkeypatch.setattr(Snapshot, "of", slowly)
        payloads = [json.dumps(row).encode() for row in rows(0, 12, F1=99)]
        store.append([Delivery(Message("in", payload, time.time_ns())) for payload in payloads])
        worker._step(tick=False, closing=False)
        reader.join()
    assert seen == [(1, 1)]
