import math

from prometheus_client.parser import text_string_to_metric_families

from connectors.metrics import Series, exposition

ODD = 'a"} 1\n\\n é'


def test_the_library_reads_back_what_was_written_whatever_the_names():
    series = [
        Series("samples_total", "One\nor two \\ more.", 12_345_678),
        Series("odd name", "Text.", True, {"tag": ODD, "stage": "", "alarm": "\ud800"}),
        Series("unknown", "Text.", math.nan),
    ]
    text = exposition({ODD: series, "b": series[:1]}).decode()
    families = {one.name: one for one in text_string_to_metric_families(text)}
    counter, gauge = families.pop("plantwatch_samples"), families.pop("plantwatch_odd_name")
    assert (counter.type, counter.documentation) == ("counter", series[0].help)
    found = [(one.labels["unit"], one.value) for one in counter.samples]
    assert found == [(ODD, 12_345_678), ("b", 12_345_678)]
    assert gauge.samples[0][1:3] == ({"alarm": "\\ud800", "tag": ODD, "unit": ODD}, 1)
    assert all(name.startswith("process_") for name in families)
