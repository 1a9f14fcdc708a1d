import gzip
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from monitor.core.errors import InputError
from monitor.core.times import iso, to_nanoseconds
from tests.connectors.files.reading import START, Read, at, lines


def test_every_export_is_the_clean_table(shared):
    clean = Read([shared / "data/exports/clean.csv"])
    assert (len(clean.rows), clean.rows[0][:2], clean.seconds[1]) == (240, [0.24889, 3702.3], 180)
    exports = sorted((shared / "data/exports").iterdir())
    assert len(exports) == 8
    for path in exports:
        found = Read([path])
        assert (found.tags, found.seconds, found.rows) == (clean.tags, clean.seconds, clean.rows)
        assert found.summary["missing"] == {"FI101": 1, "FI102": 2, "TI201": 1}, path
        assert found.table.period == 180


@pytest.mark.parametrize(
    ("name", "shape", "first", "period"),
    [
        ("skab/valve1/0.csv", (1147, 10), "Accelerometer1RMS", 1),
        ("bibmon/real_process_data.csv", (3169, 108), "tag0", 300),
        ("gasoline/gasoline.csv", (60, 402), "octane", None),
        ("ldpe/LDPE.csv", (54, 19), "Tin", None),
        ("tep-normal/run00.csv", (960, 33), "XMEAS_1", None),
    ],
)
def test_public_data_loads_untouched(shared, name, shape, first, period):
    found = Read([shared / "data" / name])
    assert (found.samples.values.shape, found.tags[0], found.table.period) == (shape, first, period)


@pytest.mark.parametrize("name", ["d00.dat", "d04_te.dat"])
def test_tennessee_eastman_files_load_as_distributed(shared, name):
    found, raw = Read([shared / "data/tep" / name]), np.loadtxt(shared / "data/tep" / name)
    np.testing.assert_array_equal(found.samples.values, raw.T if name == "d00.dat" else raw)
    assert (found.tags[40:42], iso(found.samples.times[1])) == (
        ("XMEAS_41", "XMV_1"),
        "2000-01-01T00:03:00Z",
    )


TWO_ROWS = {
    "date and time apart": "Date;Time;A;B\n12.03.2025;20:00:00;1,5;2\n12.03.2025;20:01:00;3;4\n",
    "one name throughout": f"time,name,A,B\n{at(0)},mixer,1.5,2\n{at(60)},mixer,3,4\n",
    "time last": f"A,B,stamp\n1.5,2,{at(0)}\n3,4,{at(60)}\n",
    "row numbers": f"No,time,A,B\n1,{at(0)},1.5,2\n2,{at(60)},3,4\n",
    "spaces": "time A  B\n2025-03-12 20:00:00 1.5  2\n2025-03-12 20:01:00   3 4\n",
    "remarks": f"# made by hand\n# time,A,B\n{at(0)},1.5,2\n{at(60)},3,4\n",
    "descriptions": f"Tag,A,B\nText,feed,steam\nUnit,kg/h,t/h\n{at(0)},1.5,2\n{at(60)},3,4\n",
    "heading again": f"time,A,B\n{at(0)},1.5,2\ntime,A,B\n{at(60)},3,4\n",
    "note on two lines": f'time,A,note,B\n{at(0)},1.5,"one\ntwo",2\n{at(60)},3,x,4\n',
    "two zones": f"Local,UTC,A,B\n2025-03-12 21:00,{at(0)},1.5,2\n2025-03-12 21:01,{at(60)},3,4\n",
    "pairs under tags": "A,,B,\nTime,Value,Time,Value\n"
    f"{at(0)},1.5,{at(0)},2\n{at(60)},3,{at(60)},4\n",
    "WinCC's trends": "A Time;A ValueY;B Time;B ValueY\n"
    f"{at(0)};1,5;{at(0)};2\n{at(60)};3;{at(60)};4\n",
    "long with no heading": f"A,{at(0)},1.5\nB,{at(0)},2\nA,{at(60)},3\nB,{at(60)},4\n",
    "long in other words": "Wann,Was,Zahl\n"
    f"{at(0)},A,1.5\n{at(0)},B,2\n{at(60)},A,3\n{at(60)},B,4\n",
    "nested JSON Lines": lines(
        json.dumps({"ts": START, "values": {"A": 1.5, "B": {"value": 2, "quality": "Good"}}}),
        json.dumps({"ts": START + 60, "values": {"A": "3", "B": {"value": 4, "quality": "Good"}}}),
    ),
    "long JSON Lines": lines(
        *(
            json.dumps({"tag": tag, "time": at(second), "value": value})
            for tag, second, value in [("A", 0, 1.5), ("A", 60, 3), ("B", 0, 2), ("B", 60, 4)]
        )
    ),
    "edited JSON Lines": f'// export\n{{"t": {START}, "A": 1.5, "B": 2}},\n'
    f'{{"t": {START + 60}, "B": 4, "A": 3}}',
    "a JSON list": json.dumps([{"t": at(0), "A": 1.5, "B": 2}, {"t": at(60), "A": 3, "B": 4}]),
    "gzip": gzip.compress(f"time\tA\tB\n{at(0)}\t1.5\t2\n{at(60)}\t3\t4".encode("utf-16-le")),
}


@pytest.mark.parametrize("layout", TWO_ROWS)
def test_layouts(read, layout):
    found = read(TWO_ROWS[layout])
    assert (found.tags, found.seconds, found.rows) == (("A", "B"), [0, 60], [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "stamp",
    [
        *("2025-03-13T20:00:00Z", "2025-03-13 21:00:00+01:00", "2025-03-13T15:00:00.000-0500"),
        *("2025/03/13 20:00", "13/03/2025 20:00", "3/13/25 8:00:00 PM", "13.03.25 20:00:00,000"),
        *("13-Mar-2025 20:00:00", "March 13, 2025 8:00 p.m.", "Thu Mar 13 20:00:00 2025"),
        *(
            "13. März 2025 21:00 MEZ",
            "2025-03-13 20:00:00 UTC",
            "20250313T200000Z",
            "20250313200000",
        ),
        *("2025年3月13日 20:00", "2025-03-13 20.00.00", "13MAR2025:20:00:00"),
        *("1741896000", "1741896000.0", "1741896000000", "1741896000000000", "1741896000000000000"),
        *("45729.8333333333", "45729,83333", "45729833333,3333"),
    ],
)
def test_spellings_of_a_time(read, stamp):
    assert read(f"Time;A\n{stamp};1\n").seconds == [86_400]


def test_nanoseconds_and_fractions_are_exact(read):
    assert read("time,A\n1741809600123456789,1\n").samples.times[0] == 1741809600123456789
    assert read("time,A\n1741809600.1,1\n").samples.times[0] == 1741809600100000000


def test_times_with_no_date_start_in_2000(read):
    for content, second in [
        ("A\n1\n2\n", "2000-01-01T00:00:05Z"),
        ("Time (min),A\n0,1\n1.5,2\n", "2000-01-01T00:01:30Z"),
        ("Time,A\n23:59:00,1\n00:01:00,2\n", "2000-01-02T00:01:00Z"),
    ]:
        assert iso(read(content, sample_period=5).samples.times[1]) == second


def test_tags_are_not_taken_for_times_flags_or_counters(read):
    found = read(
        "T,Residence time,quality,F1,Pump status\n20,5,1,1,ON\n21,6,0,2,off\n22,7,1,3,ON\n"
    )
    assert found.rows == [[20, 5, 1, 1, 1], [21, 6, 0, 2, 0], [22, 7, 1, 3, 1]]


@pytest.mark.parametrize("first", ["1.5,2.5,", "1.5,,", ",2.5,"])
def test_a_first_row_with_empty_cells_is_not_taken_for_a_heading(read, first):
    found = read(lines(first, "3.5,4.5,5.5", "6.5,7.5,8.5"))
    assert found.tags == ("column_1", "column_2", "column_3")
    assert found.rows[0] == [float(cell) if cell else None for cell in first.split(",")]


def test_a_wide_table_of_one_tag_with_any_headings(read):
    found = read(lines("Sampled,name,A", *(f"{START + i},mixer,{i}" for i in range(3))))
    assert (found.tags, found.seconds) == (("A",), [0, 1, 2])


def test_a_parquet_row_of_nulls_is_a_sample(tmp_path):
    parquet.write_table(pa.table({"A": [1.0, None, 3.0]}), tmp_path / "t.parquet")
    assert Read([tmp_path / "t.parquet"]).rows == [[1], [None], [3]]


def test_an_ambiguous_date_names_the_option(read):
    content = "time,A\n01/02/2025 10:00,1\n02/02/2025 10:00,2\n"
    with pytest.raises(InputError, match=r"0.csv, line 2: .*01/02/2025 is ambiguous.*--date-order"):
        read(content)
    assert iso(read(content, input={"date_order": "mdy"}).samples.times[0]).startswith("2025-01-02")
    assert iso(read(content, "time,A\n13/02/2025,3\n").samples.times[0]).startswith("2025-02-01")


def test_the_last_rows_can_settle_dates_marks_and_columns(read, small_chunks):
    rows = [f"12/03/2025 20:{minute:02}:00;1,250;" for minute in range(60)]
    found = read(lines("time;A;B", *rows, "13/03/2025 20:00:00;0,5;7"))
    assert (found.seconds[0], found.rows[0], found.rows[-1]) == (0, [1.25, None], [0.5, 7])


def test_an_ambiguous_comma_names_the_option(read):
    with pytest.raises(InputError, match=r"line 2: 1,234 is ambiguous.*--decimal"):
        read("A;B\n1,234;5\n")
    assert read("A;B\n1,234;5\n", input={"decimal": "point"}).rows == [[1234, 5]]
    assert read("A;B\n1.234;0,5\n1 234,5;−2\n").rows == [[1234, 0.5], [1234.5, -2]]


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("layout", ["wide", "newest first", "long"])
def test_both_changes_of_the_clocks(read, small_chunks, day, minutes, layout):
    first = datetime.fromisoformat(day).replace(tzinfo=UTC) - timedelta(hours=6)
    moments = [first + timedelta(minutes=minutes * step) for step in range(70)]
    local = [f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M}" for moment in moments]
    rows = [f"{stamp},{step},{step}" for step, stamp in enumerate(local)]
    content = {
        "wide": lines("time,A,B", *rows),
        "newest first": lines("time,A,B", *rows[::-1]),
        "long": lines(
            "time,tag,value", *(f"{t},{n},{i}" for i, t in enumerate(local) for n in "AB")
        ),
    }
    found = read(content[layout], timezone="Europe/Berlin")
    assert found.samples.times.tolist() == list(map(to_nanoseconds, moments))
    assert found.rows == [[step, step] for step in range(70)]


def test_words_sentinels_and_flags_are_missing_and_counted(read):
    found = read(
        lines(
            "time,A,A quality,pump,grade",
            f"{at(0)},Shutdown,Good,ON,Premium",
            f"{at(1)},-9999,Good,false,regular",
            f"{at(2)},5,Bad,3.4e38,other",
            f"{at(3)},6,Good,,2",
        ),
        tags={"a": {}, "grade": {"states": {"premium": 1, "Regular": 0}}},
    )
    assert found.rows == [[None, 1, 1], [None, 0, 0], [None, None, None], [6, None, 2]]
    assert found.summary["missing_causes"] == {
        "a": {"Shutdown": 1, "sentinel": 1, "bad quality": 1},
        "pump": {"empty": 1, "sentinel": 1},
        "grade": {"other": 1},
    }


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        *(("Quality", 192, 0), ("Quality", 216, 64), ("Quality", 0, 1), ("Quality", 1, 0)),
        *(("StatusCode", 0, 2**31), ("Status", "Good_LocalOverride", "Uncertain")),
        ("Valid", "true", "false"),
    ],
)
def test_conventions_of_quality(read, heading, good, bad):
    rows = [f"A,{at(second)},{second},{bad if second == 1 else good}" for second in range(3)]
    assert read(lines(f"Tag,Time,Value,{heading}", *rows)).rows == [[0], [None], [2]]


def test_a_long_table_of_changes_goes_on_the_grid(read):
    readings = [
        ("A", 0.2, 1),
        ("B", -0.1, 5),
        ("C", 0, 9),
        ("A", 25, 2),
        ("A", 40.3, 3),
        ("A", 9e5, 4),
    ]
    content = lines("tag,time,value", *(f"{tag},{at(t)},{value}" for tag, t, value in readings))
    found = read(content, sample_period=10, tags={"C": {"max_age": 20}})
    assert found.seconds == [0, 10, 20, 30, 40, 9e5]
    assert found.rows == [[1, 5, 9]] * 3 + [[2, 5, None], [3, 5, None], [4, 5, None]]
    assert found.summary["missing_causes"] == {"C": {"stale": 3}}


def test_a_tag_that_stops_reporting_goes_stale(read):
    rows = [f"{tag},{at(t)},{t}" for t in range(99) for tag in "AB" if tag == "A" or t < 20]
    found = read(lines("tag,time,value", *rows))
    assert (found.rows[49], found.rows[50]) == ([49, 19], [50, None])


def test_equal_fields_of_two_measurements_stay_apart(read):
    rows = [f"{at(t)},{t + n},speed,pump{n}" for n in (1, 2) for t in (0, 1)]
    found = read(lines("_time,_value,_field,_measurement", *rows))
    assert (found.tags, found.rows) == (("pump1.speed", "pump2.speed"), [[1, 2], [2, 3]])


def test_rows_of_a_wide_file_are_all_kept_in_their_places(read):
    seconds = [0, 1, 1, 2, 9e8, 3, 3.5, *range(4, 20)]
    found = read(lines("time,A", *(f"{at(s)},{row}" for row, s in enumerate(seconds))))
    assert (found.seconds, found.rows) == (seconds, [[row] for row in range(len(seconds))])
    assert found.summary["odd_rows"] == {"repeated_time": 1, "backwards": 1}
    assert "line 7" in found.notes


@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_out_of_place_are_put_in_order(read, small_chunks, shuffled):
    seconds = [*range(30), 32, 30, 31, *range(33, 90)]
    seconds = np.random.default_rng(0).permutation(90).tolist() if shuffled else seconds
    found = read(lines("time,A", *(f"{at(s)},{s}" for s in seconds)))
    assert (found.seconds, found.rows) == (list(range(90)), [[s] for s in range(90)])


def test_no_row_is_dropped_uncounted(read, small_chunks):
    rows = [f"{at(second)},{second},1" for second in range(80)]
    rows[50:54] = ["", "yesterday,1,2", ",,", f"{at(53)},53"]
    found = read(lines("Title", "time,A,B", *rows, "Total,9,9"))
    assert found.summary["skipped_rows"] == {"empty": 2, "unreadable_time": 2}
    assert (len(found.rows), found.rows[50]) == (77, [53, None])
    assert "line 54, 'yesterday'" in found.notes
    assert "line 56" in found.notes


def test_several_files_are_one_stream(read):
    later = f"Time;b;a\n{at(1)};4;3\n{at(2)};6;5\n"
    found = read(f"time,A\n{at(3)},7\n", later, f"time,A,B\n{at(0)},1,2\n{at(1)},3,4\n")
    assert (found.seconds, found.rows) == ([0, 1, 2, 3], [[1, 2], [3, 4], [5, 6], [7, None]])
    assert found.summary["skipped_rows"] == {"overlap": 1}
    assert read(f"time,A\n{at(0)},1\n", f"time,B\n{at(0)},2\n").rows == [[1, 2]]


def test_names_units_and_ignored_columns(read):
    content = "Flow [kg/h],Δp (bar),anomaly,batch,X,X\n1,2,0,red,3,4\n"
    found = read(content, tags={"flow": {}}, input={"ignore": ["Anomaly", "anomalie"]})
    assert found.tags == ("flow", "Δp (bar)", "X", "X (2)")
    assert found.table.units == {"flow": "kg/h", "Δp (bar)": "bar"}
    assert set(found.table.left_out) == {"anomaly", "batch"}
    assert "no column 'anomalie' to ignore. Did you mean 'anomaly'?" in found.notes


def test_a_code_page_is_assumed_aloud_or_given(read):
    content = "Расход;B\n1;2\n".encode("cp1251")
    assert "--encoding" in read(content).notes
    assert read(content, input={"encoding": "cp1251"}).tags == ("Расход", "B")


def test_one_tag_stays_one_among_stray_bytes_and_other_forms_of_its_name(read):
    names = ["Kühler".encode(), "Kühler\0".encode("cp1252"), "Ku\u0308hler ".encode()]
    rows = (name + f",{at(second)},{second}\n".encode() for second, name in enumerate(names))
    found = read(b"tag,time,value\n" + b"".join(rows))
    assert (found.tags, found.rows) == (("Kühler",), [[0], [1], [2]])


def test_jitter_does_not_show_in_the_period(read):
    seconds = np.arange(50) + np.random.default_rng(0).normal(0, 0.01, 50)
    assert read(lines("time,A", *(f"{at(s)},1" for s in seconds))).table.period == 1


def test_units_above_a_table_with_no_times_are_no_sample(read):
    for units in ("-,-", "-,kg/h"):
        assert read(f"flow,level\n{units}\n1,2\n").rows == [[1, 2]]


def test_parquet_of_any_types(tmp_path):
    columns = {
        "__index_level_0__": [5, 9],
        "when": pa.array([START, START + 1], pa.timestamp("s", "Asia/Tokyo")),
        "A": pa.array([1, None], pa.int16()),
        "B": [True, False],
        "C": pa.array(["2.5", "Bad"]).dictionary_encode(),
        "D": [[1], [2]],
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=1)
    found = Read([tmp_path / "t.parquet"])
    assert (found.seconds, found.rows) == ([0, 1], [[1, 1, 2.5], [None, 0, None]])


def test_a_workbook_s_table_is_found_behind_its_cover(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Monthly report"])
    sheet = book.create_sheet("Data")
    moment = datetime.fromisoformat("2025-03-12 20:00")
    for row in (["Date", "Time", "A", "B"], [moment.date(), moment.time(), 1.234, "0,5"]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    found = Read([tmp_path / "t.xlsx"])
    assert (found.seconds, found.rows) == ([0], [[1.234, 0.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("time,A\n", "no rows of data"),
        ("name,colour\nann,red\n", "no column of numbers"),
        ("time,A\nnoon,1\n", "line 2: 'noon' in the column 'time' is not a time"),
        (f"time,A\n{at(0)},1\n{at(1)},2,5\n{at(2)},3\n", "line 3: It has 3 cells"),
        (f'time,A\n{at(0)},1\n{at(1)},"2\n{at(2)},3\n', "line 3: A quote opens"),
        ("tag,value\nA,1\nB,2\n", "no column of times"),
        (bytes(range(256)), "not text"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (gzip.compress(b"A\n" + b"1\n" * 999, mtime=0)[:-12], "cut short"),
        (gzip.compress(b"1" * 2**25, 1), "longer than 16 MB"),
    ],
    ids=lambda value: "" if len(value) > 25 else None,
)
def test_bad_files_get_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"0.csv.*{message}"):
        read(content)


NUMBERS = st.floats(-900, 1e6).map(lambda number: round(number, 2)) | st.none()


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    quote=st.sampled_from(["", '"']),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p"]),
    hole=st.sampled_from(["", "Bad", "#N/A", "NaN", "-9999"]),
    title=st.sampled_from(["", "Export\n\n", "Site: north\nUnits: SI\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    layout=st.sampled_from(["wide", "newest first", "long", "pairs"]),
)
def test_a_table_is_the_same_however_it_was_saved(
    read, rows, separator, comma, quote, spelling, hole, title, ending, encoding, layout
):
    rows = [(1.5, 2.5), *rows]
    mark = "," if comma and (quote or separator != ",") else "."
    stamps = [
        datetime.fromtimestamp(START + 86_400 + 60 * i, UTC).strftime(spelling)
        for i in range(len(rows))
    ]
    cells = [[hole if v is None else str(v).replace(".", mark) for v in row] for row in rows]
    wide = [[stamp, *row] for stamp, row in zip(stamps, cells, strict=True)]
    table = {
        "wide": [["Time", "A", "Kühler"], *wide],
        "newest first": [["Time", "A", "Kühler"], *wide[::-1]],
        "long": [
            ["Tag", "Time", "Value"],
            *([tag, row[0], row[c]] for c, tag in ((1, "A"), (2, "Kühler")) for row in wide),
        ],
        "pairs": [["Time", "A", "Time", "Kühler"], *([t, a, t, b] for t, a, b in wide)],
    }[layout]
    content = title + lines(*(separator.join(quote + c + quote for c in row) for row in table))
    found = read(content.replace("\n", ending).encode(encoding))
    assert (found.tags, found.rows) == (("A", "Kühler"), list(map(list, rows)))
    assert found.seconds == [86_400 + 60 * i for i in range(len(rows))]


@given(
    st.sampled_from(sorted(TWO_ROWS)), st.lists(st.tuples(st.integers(0), st.binary(max_size=3)))
)
def test_a_damaged_file_gives_a_table_or_a_clear_error(read, layout, edits):
    content = TWO_ROWS[layout]
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for position, patch in edits:
        start = position % (len(data) + 1)
        data[start : start + 1] = patch
    try:
        found, problem = read(bytes(data)), ""
    except InputError as error:
        found, problem = None, str(error)
    assert found.summary["rows"] == len(found.rows) > 0 if found else "0.csv" in problem
