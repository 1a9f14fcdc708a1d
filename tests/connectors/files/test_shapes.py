"""Headings, keys, qualities and columns that are no tags."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

from connectors.files import disk_sort
from monitor.core.errors import InputError
from tests.connectors.files.reading import at, lines

SETTINGS = [f"CH{n},Channel {n},DC,{n}0.0,0.0" for n in range(1, 400)]
TOPS = {
    "a title as wide": ["Daily log,North site,Crew 2", "Taken,Flow,Level"],
    "a title and a known word": ["Daily log,North,South", "", "Time,Flow,Level"],
    "a remark below": ["Taken,Flow,Level", "Remark: filter changed, vent open, all well"],
    "a wider remark below": ["Taken,Flow,Level", "pump 2 was off, on purpose, for a day, or so"],
    "a remark as wide": ["Taken,Flow,Level", "pump off,valve shut,bypass open"],
    "a short remark below": ["Taken,Flow,Level", "night shift"],
    "units under blank": [",Flow,Level", "Time,litres per second,centimetres"],
    "unknown units under blank": [",Flow,Level", "Time,Sm3/d,mAOD"],
    "units under a name": ["Stamp,Flow,Level", "UTC,m3/h,%"],
    "groups above": [",Boiler,Drum", "Time,Flow,Level"],
    "attributes below": ["Tag,Flow,Level", "Description,feed,drum", "Min,0,0", "Max,50,100"],
    "attributes above": ["Description,feed,drum", "Unit,t/h,%", "Time,Flow,Level"],
    "processing below": ["TOA5,Mast,CR6", "TIMESTAMP,Flow,Level", "TS,furlongs,hands", ",Avg,Smp"],
    "settings": ["Model,X1", "Channel,Name,Input,High,Low", *SETTINGS[:30], "Time,Flow,Level"],
    "very many settings": ["Channel,Name,Input,High,Low", *SETTINGS, "", "Time,Flow,Level"],
    "a table of statistics": ["Name,Mean,Peak", "Flow,2.5,3.5", "Level,3,4", "", "Time,Flow,Level"],
    "dated settings": ["Date,Operator,Site", "2025-03-01,Kim,North", "", "Time,Flow,Level"],
    "units in words": [",Flow,Level", "Date,cubic metres,centigrade"],
    "an operator below": ["Taken,Flow,Level", "Operator,Kim,Lee"],
    "a title about time": ["Time report,North,South", "Logged,Flow,Level"],
    "a bare serial number": ["Serial:,,", "2169576,,", "Gain,1,1", "Time,Flow,Level"],
    "other separators above": ["[Logger]", "rate=1; mode=2; x=3", "a\tb\tc", "Time,Flow,Level"],
}


@pytest.mark.parametrize("top", TOPS)
@pytest.mark.parametrize("count", [3, 300])
def test_the_names_are_found(read, top, count):
    found = read(lines(*TOPS[top], *(f"{at(n)},{n}.5,2.5" for n in range(count))))
    assert (found.tags, found.rows) == (("Flow", "Level"), [[n + 0.5, 2.5] for n in range(count)])


@pytest.mark.parametrize("top", ["settings", "a table of statistics", "a bare serial number"])
def test_the_names_are_found_with_no_clock(read, top):
    found = read(lines(*TOPS[top][:-1], "Load,Flow,Level", *["7.5,1.5,2.5"] * 30))
    assert (found.tags, found.rows) == (("Load", "Flow", "Level"), [[7.5, 1.5, 2.5]] * 30)


def test_channels_may_be_numbers(read):
    assert read(lines("Time,101,102", f"{at(0)},1.5,2.5", f"{at(1)},1.5,2.5")).tags == (
        "101",
        "102",
    )


def test_a_wide_remark_among_the_rows_is_counted(read):
    found = read(lines("time,A", f"{at(0)},1", "stopped, cleaned, started", f"{at(1)},2"))
    assert (found.rows, found.summary["skipped_rows"]) == ([[1], [2]], {"remark": 1})


def test_a_second_table_with_other_columns_is_refused(read):
    rows = [f"{at(n)},1.5,2.5" for n in range(9)]
    with pytest.raises(InputError, match="line 7: Another table"):
        read(lines("time,A,B", *rows[:5], "time,B,A", *rows[5:]))
    assert len(read(lines("time,A,B", *rows, "Statistics,B,A", "Mean,2.5,1.5")).rows) == 9


@pytest.mark.parametrize(
    "second", ["End", "Time of max", "Gust_TMx", "Uploaded", "Entry time", "Local time"]
)
def test_a_second_time_does_not_make_pairs(read, second):
    rows = [f"{at(60 * n)},{n}.5,{at(60 * n + 7 * n + 20)},{n}.25" for n in range(5)]
    found = read(lines(f"Sample time,Gust,{second},Air", *rows))
    assert (found.summary["layout"], found.seconds) == ("wide", [0, 60, 120, 180, 240])


@pytest.mark.parametrize(
    "heading",
    [
        "Time,Flow,Time.1,Level",
        "t_flow,Flow,t_level,Level",
        "Time A,Flow,Time B,Level",
        ",Flow,,Level",
    ],
)
def test_pairs_are_still_pairs(read, heading):
    rows = [f"{at(60 * n)},{n}.5,{at(60 * n + 60)},{n}.25" for n in range(3)]
    assert read(lines(heading, *rows)).rows == [[0.5, None], [1.5, 0.25], [2.5, 1.25], [2.5, 2.25]]


def devices(heading, row, *, shift=0, by_device=False, count=40):
    order = [(n, d) for n in range(count) for d in (1, 2)]
    order = sorted(order, key=lambda pair: pair[1]) if by_device else order
    cells = (
        {
            "t": at(60 * n + shift * (d - 1)),
            "d": d,
            "w": ("east", "west")[d - 1],
            "v": 100 * d + n / 4,
        }
        for n, d in order
    )
    return lines(heading, *(row.format(**one) for one in cells))


@pytest.mark.parametrize("by_device", [False, True])
@pytest.mark.parametrize("shift", [0, 5])
@pytest.mark.parametrize(
    ("heading", "row", "tags"),
    [
        ("time,site,device,tag,value", "{t},main,{w},F,{v}", ("east.F", "west.F")),
        ("time,tag,value,wing", "{t},F,{v},{w}", ("east.F", "west.F")),
        ("time,tag,value,device_id", "{t},F,{v},{d}", ("device_id1.F", "device_id2.F")),
        ("id,time,tag,value,host,serial", "{v}0,{t},F,{v},{w},s{d}", ("east.F", "west.F")),
        ("time,unit,F,G", "{t},{w},{v},1.5", ("east.F", "west.F", "east.G", "west.G")),
        ("time,device,F,G", "{t},{w},{v},1.5", ("east.F", "west.F", "east.G", "west.G")),
    ],
)
def test_series_that_differ_in_any_key_stay_apart(
    read, small_chunks, heading, row, tags, shift, by_device
):
    found = read(devices(heading, row, shift=shift, by_device=by_device))
    fifth = dict(zip(found.tags, found.rows[4], strict=True))
    assert (len(found.rows), fifth) == (40, dict(zip(tags, [101, 201, 1.5, 1.5], strict=False)))


@pytest.mark.parametrize("by_device", [False, True])
@pytest.mark.parametrize(
    ("heading", "row", "tags"),
    [
        ("time,tag,depth,value", "{t},F,{d}.5,{v}", ("1.5.F", "2.5.F")),
        ("time,reactor,F", "{t},{d},{v}", ("reactor1.F", "reactor2.F")),
    ],
)
def test_numbers_under_any_heading_tell_series_apart(read, heading, row, tags, by_device):
    found = read(devices(heading, row, by_device=by_device))
    assert (found.tags, len(found.rows), found.rows[4]) == (tags, 40, [101, 201])


def test_a_yield_beside_other_readings_is_a_tag(read):
    found = read(devices("time,machine,F,Quality", "{t},{w},{v},0.9{d}"))
    assert found.rows[4] == [101, 201, 0.91, 0.92]


def test_a_long_table_in_unknown_words_whose_times_never_repeat(read):
    found = read(devices("Wakati,Kipimo,Thamani", "{t},{w},{v}", shift=5))
    assert (found.tags, found.rows[4]) == (("east", "west"), [101, 201])


def test_files_of_different_devices_stay_apart(read):
    files = [
        lines("time,device,tag,value", f"{at(0)},{name},F,{n}.5") for n, name in enumerate("ab")
    ]
    assert (read(*files).tags, read(*files).rows) == (("a.F", "b.F"), [[0.5, 1.5]])
    assert read(files[0], tags={"a.F": {}}).tags == ("a.F",)


def test_batches_shifts_and_comments_do_not_split_a_series(read):
    rows = [
        f"{at(n)},{tag},{n}.5,B{n // 10},{'xy'[n // 7 % 2]},{'seen' * (n % 9 == 0)},{'ab'[n % 2]}"
        for n in range(30)
        for tag in "FG"
    ]
    assert read(lines("time,tag,value,charge no,crew,extra,operator", *rows)).tags == ("F", "G")


def test_a_flickering_word_does_not_make_a_wide_table_long(read):
    rows = [f"{at(n)},{n}.5,{('left', 'right')[n % 2]}" for n in range(30)]
    assert read(lines("time,F,gate", *rows)).tags == ("F",)


def test_a_key_that_turns_out_to_be_free_text_is_dropped(read, small_chunks, monkeypatch):
    monkeypatch.setattr("connectors.files.ungridded._MOST_SOURCES", 20)
    rows = [f"{at(n)},F,{n},{'x' if n < 40 else f'x{n}'}" for n in range(99)]
    assert read(lines("time,tag,value,extra", *rows)).rows == [[n] for n in range(99)]


def test_values_by_type_and_long_tables_side_by_side(read):
    typed = lines("tagpath,intvalue,floatvalue,t_stamp", f"A,3,,{at(0)}", f"B,,2.5,{at(0)}")
    beside = lines("Tag,Time,Value,Tag,Time,Value", f"A,{at(0)},3,B,{at(0)},2.5")
    for content in (typed, beside):
        assert (read(content).tags, read(content).rows) == (("A", "B"), [[3, 2.5]])


QUALITIES = [
    *(("Qualité", "Bonne", "Mauvaise"), ("Calidad", "Buena", "Mala"), ("Güte", "Gut", "Unsicher")),
    *(("Qualità", "Buono", "Cattivo"), ("Kwaliteit", "Goed", "Slecht"), ("质量", "好", "坏")),
    *(("Качество", "Хорошее", "Плохое"), ("Qualidade", 192, 24), ("Estado", "Bueno", "Malo")),
    *(("Datenqualität", "Gut", "Gestört"), ("Quality Status", "Good", "Bad"), ("Quality", 128, 76)),
    *(("Confidence Level", "100%", "0%"), ("Quality", "Pass", "Fail"), ("Flag", "", "E")),
    *(("Confidence", 100, 0), ("Confidence", 98, -1), ("Confidence", 0.99, 0.2), ("QC", 0, 1)),
    *(
        ("Percent Good", 100, 20),
        ("Questionable", "False", "True"),
        ("Quality", "", "E"),
        ("Status", 0, 0x80000000),
    ),
]


@pytest.mark.parametrize(("name", "good", "bad"), QUALITIES)
@pytest.mark.parametrize(
    "heading", ["Tag;Time;Value;{}", "X;Time;A;A {}", "X;Time;A [bar];{} A", "X;Time;A;A ({})"]
)
def test_quality_in_other_languages_and_as_a_confidence(read, heading, name, good, bad):
    rows = [f"A;{at(n)};{n}.5;{bad if n == 1 else good}" for n in range(4)]
    assert read(lines(heading.format(name), *rows)).rows == [[0.5], [None], [2.5], [3.5]]


def test_quality_under_an_unknown_heading_and_in_unknown_words(read):
    rows = [f"{tag},{at(n)},{n}.5,{'Bad' if n else 'Good'}" for n in range(2) for tag in "AB"]
    assert read(lines("Tag,Time,Value,Ubora", *rows)).rows == [[0.5, 0.5], [None, None]]
    content = lines("Tag,Time,Value,Quality", f"A,{at(0)},1,Nzuri", f"A,{at(1)},2,Nzuri")
    with pytest.raises(InputError, match=r"line 2: .* quality 'Nzuri' .*--ignore"):
        read(content)
    assert read(content, input={"ignore": ["Quality"]}).rows == [[1], [2]]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("A,Ubora,B,Ubora", "Good", "Bad"),
        ("A,Sts_00,B,Sts_01", "", "E"),
        ("A,A Status,B,B Status", 0, 0x80000000),
    ],
)
def test_each_tag_may_have_its_flags_beside_it(read, heading, good, bad):
    rows = [f"{at(n)},1.5,{bad if n == 1 else good},2.5,{good}" for n in range(3)]
    assert read(lines(f"time,{heading}", *rows)).rows == [[1.5, 2.5], [None, 2.5], [1.5, 2.5]]


def test_flags_may_stand_before_their_tags_or_under_a_group(read):
    rows = [f"{at(0)},Good,1.5,Good,2.5", f"{at(1)},Bad,1.5,Good,2.5"]
    assert read(lines("time,Quality,A,Quality,B", *rows)).rows == [[1.5, 2.5], [None, 2.5]]
    rows = [f"{at(0)},1.5,Good,2.5,Good", f"{at(1)},1.5,Bad,2.5,Good"]
    found = read(lines("Log,Boiler,,,", "time,A,Quality,B,Quality", *rows))
    assert found.rows == [[1.5, 2.5], [None, 2.5]]


def test_unknown_flags_in_a_wide_table_are_refused_and_an_alarm_is_no_bad_quality(read):
    with pytest.raises(InputError, match=r"line 2: .* quality 'Nzuri'"):
        read(lines("time,A,A Quality", f"{at(0)},1,Nzuri", f"{at(1)},2,Mbaya"))
    rows = [f"A,{at(n)},{n}.5,{state}" for n, state in enumerate(("OK", "High alarm", "Bad"))]
    assert read(lines("Tag,Time,Value,Status", *rows)).rows == [[0.5], [1.5], [None]]


def test_a_date_that_stands_still_does_not_make_pairs(read):
    rows = [f"{at(60 * n)},{n}.5,{at(-86_400)},1.5" for n in range(5)]
    assert read(lines("Date,A,Date.1,B", *rows)).seconds == [0, 60, 120, 180, 240]


def test_numbered_rows_may_have_no_heading_over_their_numbers(read):
    found = read(lines("date,A", *(f"{n + 1},{at(n)},{n}.5" for n in range(6))))
    assert (found.tags, found.rows[5]) == (("A",), [5.5])


def test_a_fraction_of_a_second_may_be_named_below_the_tags(read):
    rows = [f"2025/03/12,20:00:00,0.{n},1.5,2.5" for n in range(5)]
    found = read(lines("Tag,,,A,B", "Unit,,,V,C", "Date,Time,sec,,", *rows))
    assert (found.tags, found.seconds) == (("A", "B"), [0, 0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize(
    "name", ["Scan", "Rec No.", "Lfd. Nr.", "#", "N°", "序号", "Messung", "LogID"]
)
def test_row_counters_are_no_tags_unless_named(read, name):
    content = lines(f"{name},time,A", *(f"{n + 7},{at(n)},{n % 2}" for n in range(6)))
    assert read(content).tags == ("A",)
    assert read(content, tags={name: {}}).tags == (name, "A")


def test_labels_are_read_and_are_no_tags_unless_named(read):
    content = lines(
        "time,A,Class,Target,Count", *(f"{at(n)},1.5,{n // 3},80,{n * n}" for n in range(6))
    )
    assert (read(content).table.measured, read(content).tags[1]) == (
        ("A", "Target", "Count"),
        "Class",
    )
    assert "Class" in read(content, tags={"class": {}}).table.measured[1].title()


def test_a_tag_is_read_under_its_aliases(read):
    tags = {"Feed": {"aliases": ["FT-1"], "states": {"idle": 0}}}
    for contents in (
        [f"time,ft-1 [t/h]\n{at(0)},idle\n", f"time,Feed\n{at(1)},2\n"],
        [f"time,FT-1,Feed\n{at(0)},idle,\n{at(1)},,2\n"],
        [f"time,FT-1,time,Feed\n{at(0)},idle,{at(1)},2\n"],
        [f"time,tag,value\n{at(0)},FT-1,idle\n{at(1)},Feed,2\n"],
    ):
        found = read(*contents, tags=tags)
        assert (found.tags, found.rows) == (("Feed",), [[0], [2]])


def test_html_and_xml_that_pass_for_xls(read):
    html = (
        "<html><table><tr><td colspan=3>Log<tr><th>Time<th>A &amp; B<th>C</tr>\n"
        f"<tr><td>{at(0)}</td><td>&nbsp;</td><td><b>2.5</b></td></tr>"
        f"<tr><td>{at(1)}</td><td>1.5</td><td>3.5</td></tr></table>"
    )
    cell = "<Cell{}><Data>{}</Data></Cell>".format
    rows = [
        cell("", "Time") + cell("", "A &amp; B") + cell("", "C"),
        cell("", at(0)) + cell(' ss:Index="3"', 2.5),
        cell("", at(1)) + cell("", 1.5) + cell("", 3.5),
    ]
    xml = f'<?xml version="1.0"?><Worksheet><Table><Row>{"</Row><Row>".join(rows)}</Row></Table>'
    for content in (html, xml):
        assert (read(content).tags, read(content).rows) == (
            ("A & B", "C"),
            [[None, 2.5], [1.5, 3.5]],
        )


def test_a_small_workbook_that_unpacks_to_far_more_is_refused(read):
    openpyxl.Workbook().save(book := io.BytesIO())
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(70 * 2**20))
    with pytest.raises(InputError, match=r"0\.1 MB unpack to 70 MB"):
        read(book.getvalue())
    with pytest.raises(InputError, match="not a readable xls workbook"):
        read(b"\xd0\xcf\x11\xe0" + bytes(600))


@pytest.mark.parametrize("seed", range(4))
def test_sorting_on_disk_changes_nothing(read, monkeypatch, seed):
    random = np.random.default_rng(seed)
    seconds = np.cumsum(random.choice([0, 0, 1, 3, 10, 40, 5000], 600))
    rows = [f"{random.choice(list('ABC'))},{at(s)},{n}" for n, s in enumerate(seconds)]
    content = lines("tag,time,value", *(random.permutation(rows) if seed % 2 else rows))
    keys = {"sample_period": 10, "tags": {"C": {"max_age": 60}} if seed > 1 else {}}
    whole = read(content, **keys)
    monkeypatch.setattr("connectors.files.formats.decoding._FIRST_CHUNK", 2000)
    monkeypatch.setattr("connectors.files.formats.decoding._CHUNK", 500)
    monkeypatch.setattr(disk_sort, "RUN_BYTES", 1600)
    monkeypatch.setattr(disk_sort, "_MARKS", 8)
    monkeypatch.setattr("connectors.readings.assembler.find_phase", lambda *_: 0)
    parts = read(content, **keys)
    assert (parts.seconds, parts.rows) == (whole.seconds, whole.rows)
    assert parts.summary["missing"] == whole.summary["missing"]


def test_columns_may_differ_in_their_decimal_mark(read):
    found = read(lines("A;B;C;D", *["0.25;2705,2;65,724;1.250"] * 3))
    assert found.rows[0] == [0.25, 2705.2, 65.724, 1.25]


def test_a_row_of_totals_does_not_change_what_the_columns_mean(read):
    rows = [f"2025,3,12,{hour},1.5" for hour in (20, 21, 22)]
    assert read(lines("Year,Month,Day,Hour,A", *rows, "Sum,9,36,63,4.5")).seconds == [0, 3600, 7200]
