import os
import shutil
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pyarrow import parquet

from connectors.storage import archive, segments
from connectors.storage.archive import Archive
from connectors.storage.history import History
from connectors.storage.rows import LATE, stack, to_chunk
from connectors.storage.store import Store
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant
from monitor.plant.archive import ArchiveSettings

TAGS = ("a", "a.b", "Ünit/2")


def rows(start, stop, tags=TAGS):
    values = np.random.default_rng(start).normal(size=(stop - start, len(tags)))
    values[::7, 1] = np.nan
    return Samples(tags, np.arange(start, stop) * SECOND, values)


class Unit:
    def __init__(self, store):
        self.store, self.folder = store, store.path.with_name("archive")
        self.limit()

    def limit(self, **keys):
        self.archive = Archive(self.store, ArchiveSettings.parse({"keep_free": 0} | keys))

    def add(self, block, file=True):
        self.store.checkpoint(0, {}, [], time.time_ns(), to_chunk(block, {"a": "t/h"}))
        self.archive.keep(everything=file)
        return block

    def history(self, plant=None):
        store = self.store
        return History(store.path.parent, store.facts["session"], store.chunks(), plant)

    def read(self, columns=TAGS, **keys):
        return stack(list(self.history().blocks(columns, **keys)))


@pytest.fixture
def unit(tmp_path):
    with closing(Store(tmp_path / "store.db")) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        yield Unit(store)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.times, expected.times)
    np.testing.assert_array_equal(found.values, expected.values)


def test_slow_plant_makes_one_plain_file_and_its_latest_rows_are_read_too(unit):
    filed = Samples.join([unit.add(rows(i, i + 12)) for i in range(0, 120, 12)])
    latest = unit.add(rows(120, 125), file=False)
    table = parquet.read_table(unit.folder)
    assert len(list(unit.folder.iterdir())) == 1
    assert (table.column_names, str(table["time"].type)) == (
        ["time", *TAGS],
        "timestamp[ns, tz=UTC]",
    )
    np.testing.assert_array_equal(table["a.b"].to_numpy(), filed.values[:, 1])
    assert_same(unit.read(), Samples.join([filed, latest]))
    assert_same(unit.read(since=5 * SECOND, until=9 * SECOND), filed[5:9])
    assert_same(unit.history().samples(TAGS, 0, 100 * SECOND, 30), filed[70:100])


@pytest.mark.parametrize("where", ["replace", "unspool"])
@pytest.mark.parametrize("before", [0, 1])
def test_each_row_is_there_once_wherever_filing_ends(unit, monkeypatch, where, before):
    blocks = [unit.add(rows(0, 50)) for _ in range(before)]
    with monkeypatch.context() as patch:
        patch.setattr(Path if where == "replace" else Store, where, lambda *_: 1 / 0)
        blocks.append(unit.add(rows(50, 80)))
    assert unit.archive.problem
    assert_same(unit.read(), Samples.join(blocks))
    unit.limit()
    blocks.append(unit.add(rows(80, 90)))
    assert_same(unit.read(), Samples.join(blocks))
    assert parquet.read_table(unit.folder).num_rows == sum(map(len, blocks))


def test_file_that_cannot_be_replaced_while_it_is_open_is_left_alone(unit, monkeypatch):
    first, replace = unit.add(rows(0, 10)), Path.replace

    def as_on_windows(draft, target):
        if Path(target).exists():
            raise PermissionError
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert_same(Samples.join([first, unit.add(rows(10, 20))]), unit.read())
    assert (unit.archive.problem, len(segments.files(unit.folder))) == ("", 2)


def test_oldest_files_go_for_size_and_for_age(unit):
    unit.limit(max_size="100kB", max_age="10d")
    for start in range(0, 20_000, 500):
        unit.add(rows(start, start + 500))
    found = segments.files(unit.folder)
    assert 70_000 < sum(file.size for file in found) == unit.archive.size <= 100_000
    times = unit.read().times // SECOND
    np.testing.assert_array_equal(times, np.arange(times[0], 20_000))
    os.utime(found[0].path, (0, time.time() - 11 * 86_400))
    unit.limit(max_size="100kB", max_age="10d")
    unit.archive.keep()
    assert segments.files(unit.folder) == found[1:]


def test_full_disk_bounds_the_spool_and_counts_what_is_lost(unit, monkeypatch):
    unit.limit(max_size="400kB", keep_free="1GB")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        for start in range(0, 10_000, 500):
            unit.add(rows(start, start + 500), file=False)
    assert unit.archive.problem == "The disk is full"
    assert sum(unit.store.spool.values()) <= 100_000
    unit.archive.keep(everything=True)
    assert unit.archive.problem == ""
    assert 0 < unit.archive.lost == 10_000 - parquet.read_table(unit.folder).num_rows


def test_archive_gives_way_on_a_disk_that_fills_but_keeps_most_of_itself(unit, monkeypatch):
    monkeypatch.setattr(archive, "RESERVE", 20_000)
    monkeypatch.setattr(archive, "RETRY", 0)
    unit.limit(max_size="2MB", keep_free="1GB")
    unit.archive._extend = lambda *_: False
    for start in range(0, 40_000, 1000):
        unit.add(rows(start, start + 1000))
    whole = capacity = unit.archive.size

    def usage(_):
        return SimpleNamespace(free=capacity - sum(f.size for f in segments.files(unit.folder)))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    unit.archive.keep()
    assert (unit.archive.problem, usage(None).free >= 20_000) == ("", True)
    for start in range(40_000, 50_000, 1000):
        unit.add(rows(start, start + 1000))
    assert (unit.archive.problem, unit.read().times[-1]) == ("", 49_999 * SECOND)
    capacity = 0
    for _ in range(9):
        unit.archive.keep()
    assert unit.archive.problem == "The disk is full"
    assert 0.85 * whole < unit.archive.size <= 0.9 * whole


def test_late_rows_take_their_place_and_change_nothing_that_was_judged(unit):
    whole = rows(0, 40)
    whole.values[:] = np.nan_to_num(whole.values)
    judged = whole[np.arange(40) % 2 == 0]
    judged.values[3, 0] = np.nan
    unit.add(judged)

    def late(times, values):
        marked = np.column_stack([values, np.ones(len(times))])
        unit.add(Samples((*TAGS, LATE), np.array(times), marked))

    for _ in range(2):
        late(whole.times[1::2], whole.values[1::2])
    late(whole.times[:1], [[9, 9, 9]])
    late([whole.times[6] + 1000], [[whole.values[6, 0], np.nan, np.nan]])
    assert_same(unit.read(), whole)
    assert_same(unit.read(late=False), judged)


def test_new_and_renamed_tags_and_a_damaged_file(unit):
    unit.limit(max_size="1MB")
    unit.add(rows(0, 4000))
    old, new = unit.add(rows(4000, 8000)), unit.add(rows(8000, 12_000, ("z", "c")))
    Path(segments.files(unit.folder)[0].path).write_bytes(b"junk")
    history = unit.history(Plant.parse({"tags": {"z": {"aliases": ["a"]}, "c": {}}}))
    assert history.columns() == ("z", "a.b", "Ünit/2", "c")
    found = stack(list(history.blocks(("z", "c"))))
    np.testing.assert_array_equal(found.values[:, 0], [*old.values[:, 0], *new.values[:, 0]])
    assert np.isnan(found.values[:4000, 1]).all()
    assert len(history.damaged) == 1


@pytest.mark.parametrize("files", [3, 30])
def test_outline_keeps_a_spike_and_a_gap(unit, files):
    unit.limit(max_size="2MB")
    for number in range(files):
        block = rows(number * 2000, number * 2000 + 2000)
        block.values[:] = block.values.round()
        block.values[777, 0] = 50 * (number == 2)
        unit.archive._extend = lambda *_: False
        unit.add(block[(block.times < 500 * SECOND) | (block.times >= 1500 * SECOND)])
    spans, extremes = unit.history().outline(("a", "absent"), 0, files * 2000 * SECOND, 500)
    assert 400 < len(spans) <= 500
    (spike,) = spans[extremes[0, :, 1] == 50] // SECOND
    assert spike[0] <= 4777 <= spike[1] < spike[0] + 200
    assert not ((spans[:, 0] < 1400 * SECOND) & (spans[:, 1] > 600 * SECOND)).any()
    assert np.isnan(extremes[1]).all()
