import json
import random
import sqlite3
from contextlib import closing

import pytest

from connectors.eventfile import file_events
from connectors.payloads import Message
from connectors.storage import store as module
from connectors.storage.store import Delivery, FullError, Store, StoreError
from monitor.alarms.events import Event
from monitor.core.errors import InputError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odd ?#% name.db"


@pytest.fixture
def store(path):
    with closing(Store(path)) as opened:
        yield opened


def delivery(number, again=False, size=0):
    return Delivery(Message("a/é", b"%d" % number + b" " * size, number, True), number, again)


def event(number, **details):
    fields = "t", "u", "raised", "data", "key", "low", (), "text", (), number
    return Event(str(number), *fields, details)


def test_journal_is_what_the_saved_state_has_not_seen(path, store):
    store.append([delivery(1), delivery(2)])
    store.append([delivery(3)])
    store.checkpoint(2, {"state": b"two"}, [event(1)], 0)
    store.close()
    with closing(Store(path)) as again:
        assert again.load("state") == b"two"
        assert again.read(again.facts["done"], 100) == [delivery(3).message]
        assert [json.loads(entry.body)["id"] for entry in again.outbox("published")] == ["1"]
        assert again.facts["session"] == store.facts["session"]


def test_checkpoint_that_fails_changes_nothing(store):
    store.append([delivery(1)])
    with pytest.raises(ValueError, match="JSON"):
        store.checkpoint(1, {"state": b"new"}, [event(1, bad=float("nan"))], 0)
    assert (store.load("state"), len(store.read(0, 9)), store.facts["done"]) == (None, 1, 0)


def test_redelivery_is_known_even_with_no_timestamp_and_after_a_checkpoint(path, store):
    store.append([delivery(1), delivery(2)])
    store.checkpoint(2, {}, [], 0)
    store.close()
    with closing(Store(path)) as again:
        assert again.append([delivery(2, True), delivery(3, True), delivery(3, True)]) == 1
        assert again.append([delivery(2)]) == 1  # the same reading, sent anew


def test_store_takes_no_more_at_its_limit_until_it_is_worked_off(path):
    with closing(Store(path, limit=500_000)) as store:
        for _ in range(5):
            for _ in range(5):
                store.append([delivery(1, size=100_000)])
            with pytest.raises(FullError):
                store.append([delivery(1)])
            store.checkpoint(store.journaled, {}, [], 0)
    assert path.stat().st_size < 700_000


def test_old_events_go_only_once_delivered_and_do_not_push_out_the_audit_trail(store, monkeypatch):
    monkeypatch.setattr(module, "HISTORY", 3)
    store.checkpoint(0, {}, [event(1, by="ann"), *map(event, range(2, 10))], 0)
    store.note("filed", 9)
    store.note("published", 4)
    store.checkpoint(0, {}, [event(10)], 0)
    assert [entry.number for entry in store.history(99)] == [10, 9, 8, 7, 6, 5, 1]
    assert [entry.number for entry in store.history(99, audit=True)] == [1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda data: data[:5000],
        lambda data: b"junk" * 30 + data[120:],
        lambda data: data[:100] + b"\x07" * 3000 + data[3100:],
        lambda data: data[:8192] + bytes(len(data) - 8192),
    ],
)
def test_damaged_store_is_reported_and_kept(path, store, damage):
    store.append([delivery(1)])
    store.close()
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        Store(path)
    assert path.read_bytes() == damaged


def test_changed_message_is_not_taken_for_a_sample(path, store):
    store.append([Delivery(Message("a", b'{"F1": 12345}', 0))])
    store.close()
    path.write_bytes(path.read_bytes().replace(b"12345", b"92345"))
    with closing(Store(path)) as again, pytest.raises(StoreError, match="damaged"):
        again.read(0, 1)


def test_newer_format_and_second_opening_are_refused(path, store):
    with pytest.raises(InputError, match="locked"):
        Store(path)
    store.close()
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 9")
    with pytest.raises(InputError, match=r"format 9.*Upgrade"):
        Store(path)


def test_events_file_has_each_event_once_wherever_a_crash_came(tmp_path, store):
    file = tmp_path / "events.jsonl"
    store.checkpoint(0, {}, list(map(event, range(4))), 0)
    file_events(store, file)
    whole = file.read_bytes()
    first = whole.index(b"\n") + 1
    for end in [*range(first, len(whole), 37), len(whole)]:
        file.write_bytes(whole[:end])
        store.note("filed", 1)
        file_events(store, file)
        assert file.read_bytes() == whole
    store.checkpoint(0, {}, [event(4)], 0)
    file_events(store, file, most_bytes=10)
    assert len((tmp_path / "events.jsonl.1").read_text().splitlines()) == 5


def test_reading_gives_the_same_from_memory_and_from_the_disk(store):
    rng, sent, done = random.Random(0), [], 0
    for _ in range(200):
        sizes = rng.choices([0, 20_000], [5, 1], k=rng.randint(1, 4))
        group = [delivery(len(sent) + i, size=size) for i, size in enumerate(sizes, 1)]
        store.append(group)
        sent += [one.message for one in group]
        if rng.random() < 0.6:
            read = store.read(done, rng.choice([1, 1000]))
            assert read
            assert read == sent[done : done + len(read)]
            done += len(read) * (rng.random() < 0.9)  # after a failure, it reads them again
    assert store.size == pytest.approx(store._measure(), abs=2**16)
