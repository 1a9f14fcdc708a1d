"""Clocks as loggers, historians and spreadsheets write them."""

import openpyxl
import pytest
import xlwt

from monitor.core.errors import InputError
from monitor.core.times import iso
from tests.connectors.files.reading import Read, lines

DAY = 86_400  # 2025-03-13 20:00, a Thursday


@pytest.mark.parametrize(
    "stamp",
    [
        *("13.3.2025 20.05", "13.3.2025 klo 20.05.00", "2025-03-13-20.05.00.000000"),
        *("13-MAR-25 08.05.00.000000 PM", "13/03/2025 20h05", "13/03/2025 à 20 h 05"),
        *("2025-03-13_20-05-00", "2025-03-13 2005", "20250313 20:05", "20250313_200500"),
        *("2025/3/13 下午 08:05:00", "2025/3/13 下午8:05", "2025/03/13 午後 8:05:00"),
        *("2025. 3. 13. 오후 8:05:00", "2025-03-13 오후 8:05", "2025년 3월 13일 오후 8시 5분"),
        *("13/03/2025 8:05:00 p. m.", "13/03/2025 08:05 p.\u00a0m.", "13/3/2025 8:05:00 μμ"),
        *("3/13/2025 8:05:00\u202fPM", "13/03/2025 08:05:00 م", "13/03/2025 8:05:00 CH"),
        *("2025.03.13. du. 8:05", "13.03.2025 ÖS 8:05", "13. 3. 2025 20:05", "2025-3-13 20:5:0"),
        *("2025年3月13日 20時05分00秒", "2025年3月13日(木) 20:05", "13 марта 2025 г. 20:05"),
        *("jueves, 13 de marzo de 2025 20:05", "Do 13.03.2025 20:05 Uhr", "13 mrt 2025 20:05"),
        *("Thursday, March 13, 2025 at 8:05 PM", "DT#2025-03-13-20:05:00", "13.03.2025 - 20:05"),
        *("2025-03-13 21.05.00+01:00", "2025-03-13 21:05 (UTC+1)", "2025/03/13 20:05:00:000"),
        *("20:05:00 13/03/2025", "2025:03:13 20:05:00", "2025/03/13/20:05", "3/13/25 8:05 p"),
        *("[2025-03-13 20:05:00]", "2025年3月13日 星期四 20:05"),
        "Thu Mar 13 2025 21:05:00 GMT+0100 (Central European Standard Time)",
        *("202503132005", "250313200500", "20250313200500000", "3824741100"),
        *("638774931000000000", "133863699000000000", "2460748.3368056", "739689.8368056"),
    ],
)
def test_spellings(read, stamp):
    assert read(f"Time;A\n{stamp};1\n").seconds == [DAY + 300]


def test_a_morning_in_other_languages(read):
    for stamp in ("2025/3/13 上午 12:05:00", "13/03/2025 12:05:00 a. m.", "2025-03-13 오전 12:05"):
        assert read(f"Time;A\n{stamp};1\n").seconds == [4 * 3600 + 300]


# Each has rows at 20:00, 20:30 and 21:00.
APART = {
    "dotted": ("Pvm;Klo", "13.03.2025;20.00.00", "13.03.2025;20.30.00", "13.03.2025;21.00.00"),
    "like dates": ("Date;Time", "13.03.25;20.00.00", "13.03.25;20.30.00", "13.03.25;21.00.00"),
    "hh.mm": ("Date;Time", "2025-03-13;20.00", "2025-03-13;20.30", "2025-03-13;21.00"),
    "decimal hours": ("Date;Hour", "2025-03-13;20.00", "2025-03-13;20.50", "2025-03-13;21.00"),
    "spans": (
        "Date;Time",
        *(f"2025-03-13;{t}" for t in ("20:00-20:30", "20:30 - 21:00", "21:00-21:30")),
    ),
    "hhmm": ("Date;Time", "20250313;2000", "20250313;2030", "20250313;2100"),
    "hhmmss": ("Date;Time", "20250313;200000", "20250313;203000", "20250313;210000"),
    "seconds": ("Date;Time (s)", "2025-03-13;72000", "2025-03-13;73800", "2025-03-13;75600"),
    "clock first": ("Time;Date", "20:00;13/03/2025", "20:30;13/03/2025", "21:00;13/03/2025"),
    "date once": ("Date;Time", "2025-03-13;20:00", ";20:30", ";21:00"),
    "not adjacent": (
        "Date;Shift;Time",
        *(f"2025-03-13;late;{t}" for t in ("20:00", "20:30", "21:00")),
    ),
    "pm apart": ("Date;Time;", "3/13/25;8:00;PM", "3/13/25;8:30;PM", "3/13/25;9:00;PM"),
    "pm before": ("日期;时间", "2025/3/13;下午 8:00", "2025/3/13;下午 8:30", "2025/3/13;下午 9:00"),
    "zoned clock": ("Date;Time", *(f"2025-03-13;{t}+01:00" for t in ("21:00", "21:30", "22:00"))),
    "hour and minute": (
        "Date;Hour;Minute",
        "2025-03-13;20;0",
        "2025-03-13;20;30",
        "2025-03-13;21;0",
    ),
    "calendar": ("YY;MM;DD;hh;mm", "25;03;13;20;00", "25;03;13;20;30", "25;03;13;21;00"),
    "German": (
        "Tag;Monat;Jahr;Uhrzeit",
        "13;Mär;2025;20:00",
        "13;Mär;2025;20:30",
        "13;Mär;2025;21:00",
    ),
    "day of year": ("Year;DOY;Hour_Minute", "2025;72;2000", "2025;72;2030", "2025;72;2100"),
    "to the second": (
        "Year;Month;Day;Hour;Min;Sec",
        *(f"2025;3;13;{t};0" for t in ("20;0", "20;30", "21;0")),
    ),
    "untitled digits": ("MESS_DATUM", "202503132000", "202503132030", "202503132100"),
    "start and offset": ("Start;Offset (min)", *(f"2025-03-13 20:00;{n}" for n in (0, 30, 60))),
    "zone apart": (
        "datetime;tz_cd",
        "2025-03-13 15:00;EST",
        "2025-03-13 16:30;EDT",
        "2025-03-13 17:00;EDT",
    ),
    "offset apart": (
        "Time;UTC offset",
        *(f"2025-03-13 {t};60" for t in ("21:00", "21:30", "22:00")),
    ),
    "offset under any name": (
        "Time;Z",
        *(f"2025-03-13 {t};+01:00" for t in ("21:00", "21:30", "22:00")),
    ),
    "shared words": (
        "Year_RTM;Day_RTM;Hour_Minute_RTM",
        *(f"2025;72;{t}" for t in (2000, 2030, 2100)),
    ),
    "calibrated": (
        "Calibrated;Stamp",
        *(f"2024-01-05;2025-03-13 {t}" for t in ("20:00", "20:30", "21:00")),
    ),
    "serial": ("ServiceDate;Time", *(f"45000;2025-03-13 {t}" for t in ("20:00", "20:30", "21:00"))),
    "date and stamp": (
        "Date;Logged at",
        *(f"2025-03-13;2025-03-13 {t}" for t in ("20:00", "20:30", "21:00")),
    ),
}


@pytest.mark.parametrize("form", APART)
def test_a_time_in_several_columns(read, form):
    heading, *rows = APART[form]
    found = read(lines(f"{heading};A", *(f"{row};{n}.5" for n, row in enumerate(rows))))
    assert (found.tags, found.seconds) == (("A",), [DAY, DAY + 1800, DAY + 3600])


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Yıl;Ay;Gün;Saat;Dakika", "2025;3;13;20;{m}"),
        ("Siku;Mwezi;Mwaka;Saa;Dakika", "13;3;2025;20;{m}"),
        ("Vuosi;Kk;Pv;Klo", "2025;3;13;20:{m:02}"),
        ("obs_year;obs_month;obs_day;obs_hour;obs_minute", "2025;3;13;20;{m}"),
        ("STN;YYYYMMDD;HHMM", "260;20250313;20{m:02}"),
        ("UTC_DATE;UTC_TIME", "20250313;20{m:02}"),
        ("Tanggal;Jam", "13/03/2025;20.{m:02}"),
        ("End Time;Start Time", "2025-03-13 20:{m:02}:59;2025-03-13 20:{m:02}:00"),
        ("ReceivedAt;MeasuredAt", "2025-03-13 20:{m:02}:07;2025-03-13 20:{m:02}:00"),
        ("Date Local;Time Local;Date GMT;Time GMT", "2025-03-13;14:{m:02};2025-03-13;20:{m:02}"),
    ],
)
def test_a_clock_is_known_by_its_place_and_its_steps(read, heading, row):
    found = read(lines(f"{heading};A", *(f"{row.format(m=m)};1.5" for m in range(0, 60, 10))))
    assert (found.tags, found.seconds) == (("A",), [DAY + 600 * n for n in range(6)])


def test_readings_that_could_be_a_date_or_a_clock_stay_tags(read):
    found = read(lines("Speed,Gear,Valve,A", *(f"2000,3,{5 + n // 4},1.5" for n in range(8))))
    assert found.tags == ("Speed", "Gear", "Valve", "A")
    found = read(lines("Date,Bags,A", *(f"2025-03-13,{n},1.5" for n in range(8))))
    assert found.tags == ("Bags", "A")


def test_milliseconds_have_a_column_and_hours_of_running_are_a_tag(read):
    found = read("Date,Time,Millitm,A\n2025-03-13,20:00:00,250,1\n2025-03-13,20:00:01,5,2\n")
    assert (found.tags, found.seconds) == (("A",), [DAY + 0.25, DAY + 1.005])
    assert read("Date,Hours,A\n2025-03-13,20,1\n2025-03-14,8,2\n").tags == ("Hours", "A")


@pytest.mark.parametrize(
    ("above", "heading", "cells"),
    [
        ("Start time: 2025-03-13 20:00:00", "Time (s)", ("0", "90", "180")),
        (
            "Date,13.03.2025\nTime,20:00:00\nExported,20.03.2025 08:00",
            "Elapsed [min]",
            ("0", "1.5", "3"),
        ),
        ("Logging started at 3/13/2025 8:00:00 PM", "Seconds", ("0", "90", "180")),
        (
            "Start,2025-03-13,21:00:00,End,2025-03-13,22:00:00\nTime zone,UTC+1",
            "Time_ms",
            ("0", "90000", "180000"),
        ),
        ("Start,2025-03-13 20:00:00", "Time", ("00:00:00", "00:01:30", "00:03:00")),
        ("Start,2025-03-12 20:00:00", "Elapsed", ("24:00:00", "1d 00:01:30", "24:03:00")),
        ("Date: 2025-03-13", "Time", ("20:00:00", "20:01:30", "20:03:00")),
        ("Start,2025-03-13 20:00:00\nSampling interval,90 s", "No.", ("1", "2", "3")),
        ("Start,2025-03-13 20:00:00\nLog interval: 00:01:30", "Sample", ("0", "1", "2")),
        ("Début,13/03/2025 20:00:00", "Durée (s)", ("0", "90", "180")),
        ("Start,20250313_200000", "Elapsed (mm:ss)", ("00:00", "01:30", "03:00")),
        ("Start time (unix),1741896000", "Time (s)", ("0", "90", "180")),
        ("Startzeit,13.03.2025 20:00\nSpeicherintervall,90 s", "Nr", ("1", "2", "3")),
        ("Start,2025-03-13 10:00:00", "Time (s)", ("36000", "36090", "36180")),
    ],
)
def test_a_start_above_the_table(read, above, heading, cells):
    found = read(lines(above, f"{heading},A,B", *(f"{cell},1.5,2.5" for cell in cells)))
    assert (found.tags, found.seconds) == (("A", "B"), [DAY, DAY + 90, DAY + 180])
    assert "2025" in found.notes


def test_the_time_of_an_export_is_no_start(read):
    found = read("Exported: 2025-03-13 20:00\nTime (s),A\n0,1\n1,2\n")
    assert iso(found.samples.times[0]) == "2000-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("top", "hour"),
    [
        *(('"Date Time, GMT-04:00",A', 6), ("Time (UTC+02:00),A", 12), ("Time [CEST],A", 12)),
        *(("Timestamp_UTC,A", 10), ("Time,A\nUTC+2,bar", 12), ("Zeit (Europe/Berlin),A", 12)),
        *(("Time zone: America/New_York\nTime,A", 6), ("# All times are in UTC\nTime,A", 10)),
        ('Timezone,"(UTC+01:00) Amsterdam, Berlin"\nTime,A', 12),
        *(("TimeZone=W. Europe Standard Time\nTime,A", 12), ("UTC offset,-5\nTime,A", 5)),
        ("Site,Latitude,Time Zone,Height\nnorth,40,-7,1600\nTime,A", 3),
        *(("Tijdzone,UTC+2\nTijd,A", 12), ("time_cest,A", 12), ("Time [+02:00],A", 12)),
        ("Time Zone,(GMT-06:00) Central Time (US & Canada)\nTime,A", 5),
        ("Start,2025-07-15 12:00:00 +02:00\nTime,A", 12),
        ("Exported 2025-07-16 08:00 UTC+2\nTime,A", 19),
        ("Time zone: local\nTime,A", 19),
        ("Times are 15 minute means\nTime base: 10 ms\nTime West,A", 19),
    ],
)
@pytest.mark.parametrize("long", [False, True])
def test_a_zone_that_the_file_states_beats_the_option(read, top, hour, long):
    rows = [f"2025-07-15 {hour:02}:0{minute},{minute}.5" for minute in range(3)]
    if long and top.endswith(",A"):
        top, rows = top[:-1] + "Value,Tag", [f"{row},A" for row in rows]
    found = read(lines(top, *rows), timezone="Asia/Tokyo")
    assert (found.tags, iso(found.samples.times[0])) == (("A",), "2025-07-15T10:00:00Z")


def test_a_zone_that_is_not_understood_is_asked_for(read):
    content = "Time zone: IST\nTime,A\n3/14/2025 01:30,1\n"
    with pytest.raises(InputError, match=r"line 1: The time zone 'IST'.*--timezone"):
        read(content)
    assert read(content, timezone="Asia/Kolkata").seconds == [DAY]
    with pytest.raises(InputError, match=r"line 1: The time zone .*CST.*--timezone"):
        read("Date-Time (CST),A\n3/14/2025 01:30,1\n")


@pytest.mark.parametrize(
    "content",
    [
        "Time,Epoch,A\n{d} 10:00,1762250400,1\n{d} 10:01,1762250460,2\n",
        "Time ({f}),A\n{d} 10:00,1\n",
        "Date format: {f}\nTime,A\n{d} 10:00,1\n",
        "Exported {e} 08:00\nTime,A\n{d} 10:00,1\n",
        "Report for 4 November 2025\nTime,A\n{d} 10:00,1\n",
        "Time,A,Next service\n{d} 10:00,1,{e}\n{d} 10:01,1,{e}\n",
        "Weekday,Time,A\nTuesday,{d} 10:00,1\n",
        "Time,Month,A\n{d} 10:00,November,1\n",
        "Time,A\nTue {d} 10:00,1\n",
        "Time,A\n{d} 23:00,1\n{n} 00:00,2\n",
    ],
)
@pytest.mark.parametrize(
    "spelled",
    [
        {"d": "04/11/2025", "n": "05/11/2025", "e": "25/11/2025", "f": "dd/mm/yyyy"},
        {"d": "11/04/2025", "n": "11/05/2025", "e": "11/25/2025", "f": "MM/DD/YYYY"},
    ],
)
def test_what_else_the_file_holds_settles_day_and_month(read, content, spelled):
    assert iso(read(content.format(**spelled)).samples.times[0]).startswith("2025-11-04")


def test_a_year_that_may_stand_first(read):
    assert read("時刻,A\n25/03/13 20:00,1\n").seconds == [DAY]
    assert "25/03/13 as 2013-03-25" in read("Time,A\n25/03/13 20:00,1\n").notes
    assert read("Time (yy/mm/dd),A\n25/03/13 20:00,1\n").seconds == [DAY]


@pytest.mark.parametrize(
    ("content", "cell"),
    [
        ("Idopont,A\n2025-03-13 este 8:00,1\n2025-03-13 este 8:05,2\n", "2025-03-13 este 8:00"),
        ("Wakati,A\n13/03 20:00,1\n13/03 20:05,2\n", "13/03 20:00"),
        ("X,A\n13/03/2568 20:00,1\n13/03/2568 20:05,2\n", "13/03/2568 20:00"),
        (
            "Date,Time,A\n2025-03-13,8 in the evening,1\n2025-03-13,9 at night,2\n",
            "8 in the evening",
        ),
        ("Date,Time,A\n13 Ventôse,20:00,1\n13 Ventôse,20:05,2\n", "13 Ventôse"),
        ("Date,Time,A\n2025-03-13,999999,1\n2025-03-13,888888,2\n", "999999"),
        ("Date,Time,A\n130325,200000,1\n130325,200100,2\n", "130325"),
        ("Month,Day,Hour,A\n3,13,20,1\n3,13,21,2\n", "3"),
    ],
)
def test_a_clock_that_cannot_be_read_is_named(read, content, cell):
    with pytest.raises(InputError, match=f"line 2: '{cell}' in the column .*--ignore"):
        read(content)


def test_a_clock_may_be_ignored_and_a_model_may_know_its_parts_as_tags(read):
    found = read("Wakati,A\n13/03 20:00,1\n13/03 20:05,2\n", input={"ignore": ["Wakati"]})
    assert not found.summary["timed"]
    tags = {name: {} for name in ("Year", "Month", "Day", "A")}
    assert read("Year,Month,Day,A\n2025,3,13,1\n", tags=tags).rows == [[2025, 3, 13, 1]]


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("formatted", [False, True])
def test_workbooks_old_and_new_count_days_from_1900_or_1904(tmp_path, from_1904, formatted):
    day, form = 45729 - 1462 * from_1904, "yyyy-mm-dd hh:mm" if formatted else "General"
    rows = [["Boiler"], [], ["Time", "A", "B"], [day, 1.234, 7], [day + 0.25, "0,5", "Bad"]]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    old.dates_1904, sheet = from_1904, old.add_sheet("Data")
    if from_1904:
        new.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for line, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            own = form if line > 2 and not column else "General"
            new.active.cell(line + 1, column + 1, cell).number_format = own
            sheet.write(line, column, cell, xlwt.easyxf(num_format_str=own))
    for book, name in ((new, "t.xlsx"), (old, "t.xls")):
        book.save(str(tmp_path / name))
        found = Read([tmp_path / name])
        assert (found.seconds, found.rows) == ([14_400, 36_000], [[1.234, 7], [0.5, None]])
