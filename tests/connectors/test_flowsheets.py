"""Plant files that say less: stream tables, components, and warnings of slips."""

import openpyxl
import pytest

import plantwatch
from connectors.plantfile import read_plant
from monitor.core.errors import InputError

ROWS = [
    ["Stream", "From", "To", "Meter", "Unit", "Accuracy"],
    ["ore", "mine", "Rougher", "FT-1", "t/h", "1.5%"],
    ["ore", "mine", "Rougher", "FT2", "t/h", "2%"],
    ["froth", "rougher ", "cleaner", "", "t/h", ""],
    ["tails", "Rougher", "", "FT3", "t/h", "0.5"],
    ["product", "cleaner", "environment", "FT4", "t/h", "0.1"],
]


def plant(tmp_path, text):
    (path := tmp_path / "unit.toml").write_text(text, encoding="utf-8")
    return path


def with_table(tmp_path, rows=ROWS, separator=",", encoding="utf-8", more=""):
    text = "\r\n".join(map(separator.join, rows))
    (tmp_path / "streams.csv").write_text(text, encoding=encoding)
    return plant(tmp_path, f'streams = "streams.csv"\n{more}')


def test_a_stream_table_gives_tags_and_balances(tmp_path):
    path = with_table(tmp_path, more='[tags]\nFT3 = { sigma = 0.2 }\nT = { unit = "°C" }')
    unit = read_plant(path).plant
    assert unit.balances == {"Rougher": "`FT-1` = froth + FT3", "cleaner": "froth = FT4"}
    assert unit.inputs == ("FT-1", "FT2", "FT3", "FT4", "T")
    assert (unit.tags["FT2"].measures, unit.tags["FT-1"].accuracy) == ("`FT-1`", "1.5%")
    assert (unit.tags["FT3"].sigma, unit.tags["FT3"].accuracy) == (0.2, 0.5)
    assert "mine" in plantwatch.check(path)["warnings"][0]


def test_a_stream_table_is_the_same_however_it_was_saved(tmp_path):
    expected = read_plant(with_table(tmp_path)).plant
    rows = [["Flotation"], [], *([cell.replace(".", ",") for cell in row] for row in ROWS), ["v2"]]
    assert read_plant(with_table(tmp_path, rows, ";", "utf-16")).plant == expected
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Streams")
    for row in ROWS:
        sheet.append(row)
    sheet["F2"], sheet["F2"].number_format, sheet["F5"] = 0.015, "0.0%", 0.5
    book.save(tmp_path / "streams.xlsx")
    assert read_plant(plant(tmp_path, 'streams = "streams.xlsx"')).plant == expected


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (["spill", "cleaner", "", "FT3"], "line 7: 'FT3' is there already"),
        (["tails", "cleaner", "", "FT5"], "line 7: The stream 'tails' is there already"),
        (["loop", "cleaner", "Cleaner", "FT5"], "line 7: .*two different places"),
        (["spill", "cleaner", "", "FT5", "", "good"], "line 7: accuracy: "),
    ],
)
def test_a_slip_in_a_stream_table_is_named(tmp_path, row, words):
    with pytest.raises(InputError, match=words):
        read_plant(with_table(tmp_path, [*ROWS, row]))


def test_one_line_gives_the_component_balances(tmp_path):
    text = """components = ["Cu"]
        [tags]
        feed = { value = 100, sigma = 1 }
        top = { value = 20, sigma = 1 }
        tails = { measured = false }
        feed_Cu = { value = 6, sigma = 0.1 }
        top_Cu = { value = 24, sigma = 0.1 }
        [balances]
        cell = "feed = top + tails"
    """
    found = plantwatch.reconcile(plant(tmp_path, text))
    assert found["tags"]["tails_Cu"]["value"] == pytest.approx(1.5)
    with pytest.raises(InputError, match=r"components\[0\]: .*F1_Zn"):
        read_plant(plant(tmp_path, text.replace('"Cu"', '"Zn"')))


@pytest.mark.parametrize(
    ("top", "balance", "warned"),
    [
        ("", "a = b", "a in t/h and b in kg/s"),
        ("", "a = 3.6 * b", None),
        ("convert_units = true", "a = b + rate(m)", None),
        ("convert_units = true", "a = b + 3600 * rate(m)", "seconds are converted already"),
    ],
)
def test_check_warns_of_mixed_units(tmp_path, top, balance, warned):
    tags = 'a = { unit = "t/h" }\nb = { unit = "kg/s" }\nm = { unit = "t" }'
    path = plant(tmp_path, f'{top}\n[tags]\n{tags}\n[balances]\ne = "{balance}"')
    assert [warned in text for text in plantwatch.check(path)["warnings"]] == [True] * bool(warned)


def test_check_and_power_take_accuracy_into_account(tmp_path):
    def pipe(keys):
        tags = f"a = {{ sigma = 0.01{keys} }}\nb = {{ sigma = 0.01 }}\nc = {{ sigma = 0.01 }}"
        return plant(tmp_path, f'[tags]\n{tags}\n[balances]\ne = "a = b"\nf = "b = c"')

    assert plantwatch.check(pipe(""))["balances"]["tags"]["a"]["smallest_bias"] < 0.03
    assert plantwatch.check(pipe(", accuracy = 1"))["balances"]["tags"]["a"]["smallest_bias"] > 1
    sharp, blunt = (plantwatch.power(pipe(k), trials=2000) for k in ("", ", accuracy = 1"))
    assert blunt["tags"]["b"]["pa"] < sharp["tags"]["b"]["pa"] - 0.1


@pytest.mark.parametrize("text", ["", "# to do\n\n"])
def test_an_empty_plant_file_is_not_valid(tmp_path, text):
    with pytest.raises(InputError, match="It is empty"):
        plantwatch.check(plant(tmp_path, text))
