import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

from connectors.storage.store import FORMAT, Store, Unfiled
from tests.programs import ROOT

# It ends with no clean-up, as by a kill, before the statement whose number it is given.
DYING = """
import itertools, os, sqlite3, sys
from connectors.storage.schema import migrate
db, count = sqlite3.connect(sys.argv[1]), itertools.count()
db.execute("PRAGMA cache_size = 1")
db.set_trace_callback(lambda _: next(count) == int(sys.argv[2]) and os._exit(9))
migrate(db)
os._exit(0)
"""


def content(path):
    with closing(sqlite3.connect(path)) as db:
        tables = "facts", "saved", "journal", "receipts", "events"
        return {table: db.execute(f"SELECT * FROM {table}").fetchall() for table in tables}


def test_format_1_is_migrated_whole_wherever_a_kill_comes(tmp_path):
    released = ROOT / "tests/fixtures/format-1/store.db"
    expected = content(shutil.copy(released, tmp_path / "before.db"))
    events = [json.loads(body) for *_, body in expected["events"]]
    ended = [event["id"] for event in events if event["kind"] == "cleared"]
    assert ended
    assert len(list(Unfiled.read(tmp_path / "before.db").messages())) == 17
    for statement in range(99):
        path = shutil.copy(released, tmp_path / f"{statement}.db")
        status = subprocess.run(
            [sys.executable, "-c", DYING, path, str(statement)], cwd=ROOT, check=False
        ).returncode
        assert status in (0, 9)
        with closing(Store(path)) as store:
            assert store._query("PRAGMA user_version") == [(FORMAT,)]
            assert [json.loads(one[2])["id"] for one in store.episodes(0, 2**62)] == ended[::-1]
        assert content(path) == expected
        if status == 0:
            break
    assert statement > 6
