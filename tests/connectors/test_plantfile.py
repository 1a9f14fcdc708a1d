import pytest

from connectors.plantfile import read_plant
from monitor.core.errors import InputError
from tests.conftest import ROOT

GOOD = 'sample_period = "3min"\n[tags]\nT1 = { unit = "°C" }\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[stages.cpc]\nwindwo = 50", "stages.cpc.windwo: Unknown key. Did you mean 'window'?"),
        ("[stages.cpx]", "stages.cpx: Unknown stage. Did you mean 'cpc'?"),
        ("[stages.cpc]\nwindow = 1", "stages.cpc.window: It should be greater than or equal to 3"),
        ('sample_period = "3 parsecs"', "sample_period: '3 parsecs' is not a duration."),
        ('timezone = "Europe/Berln"', "timezone: 'Europe/Berln' is not a time zone. Did you mean"),
        ('[tags]\n"a b" = { sigma = -1 }', 'tags."a b".sigma: It should be a positive number'),
        ("[tags]\nF1 = 3", "tags.F1: It should be a table"),
        ('[tags]\nF1 = {}\n[balances]\nm = "F1 = F11"', "balances.m: Unknown tag 'F11'. Did you"),
        ('when = "feed"', "when: Expected a comparison"),
        ('mode = "grad"\n[tags]\ngrade = {}', "mode: Unknown tag 'grad'. Did you mean 'grade'?"),
        ('[archive]\nkeep_free = "10%"', "archive.keep_free: '10%' is not a size."),
        ('[archive]\nkeep_free = "1,5GB"', "archive.keep_free: '1,5GB' is not a size."),
        ('[archive]\nmax_size = "5kB"', "archive.max_size: It should be greater than"),
        ("false_alarm_rate = 5", "false_alarm_rate: It should be less than 0.5"),
        (
            "name =\xa01",
            "It is not valid TOML: Invalid value (at line 1, column 7). There is a no-",
        ),
        ("name = mixer", "It is not valid TOML: Invalid value (at line 1, column 8)"),
    ],
)
def test_mistake_gets_one_message_with_the_file_the_key_and_a_fix(tmp_path, text, words):
    path = tmp_path / "plant.toml"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        read_plant(path)
    assert str(caught.value).startswith(f"{path}: {words}")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "mixer.toml"
    path.write_bytes(GOOD.replace("\n", newline).encode(encoding))
    plant = read_plant(path).plant
    assert (plant.name, plant.sample_period, plant.tags["T1"].unit) == ("mixer", 180, "°C")


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.toml")), ids=lambda path: path.name)
def test_shipped_plant_files_are_valid(path):
    assert read_plant(path).plant.name


@pytest.mark.parametrize("data", ["温度計".encode("cp932"), "°C ".encode() + b"\xe9"])
def test_code_page_that_cannot_be_told_is_refused(tmp_path, data):
    path = tmp_path / "plant.toml"
    path.write_bytes(b'name = "a"\ndescription = "' + data + b'"')
    with pytest.raises(InputError, match="Line 2 is not UTF-8"):
        read_plant(path)
