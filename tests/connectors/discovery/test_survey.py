import numpy as np
import pytest

from connectors.discovery.messages import Survey, filters
from connectors.discovery.signals import Signal, usual_period
from connectors.payloads import Decoder, Message
from connectors.plantfile import read_plant
from monitor.core.samples import Samples
from monitor.core.times import SECOND
from monitor.plant import Plant
from plantwatch.api.init.proposal import Proposal
from tests.connectors.payloads.gateways import FORMATS, encoded

START = 1_700_000_000 * SECOND
NOISE = np.random.default_rng(0).normal(size=40)


def proposed(tmp_path, sent):
    """Return the plant file that is written for messages, and the samples that it makes of them."""
    messages = [Message(topic, encoded(body), START + at) for topic, body, at in sent]
    survey = Survey(Plant())
    for message in messages:
        survey.feed(message)
    signals = survey.signals()
    proposal = Proposal(Plant(), "mqtt", {}, signals, usual_period(signals), "a test", [])
    wanted = {one.address for one in proposal.tags.values()}
    proposal.table = {"url": "mqtt://127.0.0.1", "topics": filters(wanted, survey.topics)}
    (tmp_path / "p.toml").write_text(proposal.text(), encoding="utf-8")
    file = read_plant(tmp_path / "p.toml")
    decoder = Decoder(file.plant, file.topics)
    for message in messages:
        decoder.feed(message)
    decoder.tick(messages[-1].received + 10 * SECOND)
    assert not decoder.notices.alarms
    return file, decoder.take()


def every_second(make):
    return [(*pair, n * SECOND) for n in range(20) for pair in make(float(NOISE[n]))]


@pytest.mark.parametrize("form", FORMATS)
def test_the_file_reads_every_format_that_it_was_made_from(tmp_path, form):
    values = 50 + np.random.default_rng(1).normal(size=(20, 3))
    table = Samples(("F1", "F2", "T1"), START + 5 * SECOND * np.arange(20), values)
    sent = list(form(table))
    step = 100 * SECOND // len(sent)
    file, samples = proposed(tmp_path, [(*pair, n * step) for n, pair in enumerate(sent)])
    assert file.plant.sample_period == 5
    order = np.argsort([tag[-2:] for tag in samples.tags])
    assert [samples.tags[column][-2:] for column in order] == list(table.tags)
    np.testing.assert_allclose(samples.values[:, order], values)


@pytest.mark.parametrize(
    ("make", "tags"),
    [
        (lambda x: [("a/p1/flow", x), ("a/p2/flow", 2 * x)], ["p1.flow", "p2.flow"]),
        (lambda x: [("a/p1/flow/value", x), ("a/p2/flow/value", 2 * x)], ["p1.flow", "p2.flow"]),
        (lambda x: [("l1/p/flow", x), ("l2/p/flow", 2 * x)], ["l1.flow", "l2.flow"]),
        (lambda x: [("a/FIC1/PV", x), ("a/FIC2/PV", 2 * x)], ["FIC1.PV", "FIC2.PV"]),
        (lambda x: [(f"a/p{n}/data", {"flow": n * x}) for n in (1, 2)], ["p1.flow", "p2.flow"]),
        (lambda x: [("a", {"line": f"l{n}", "F": n * x}) for n in (1, 2)], ["l1.F", "l2.F"]),
        (lambda x: [("a", {'ä "b"\n#': x, "c = 1": 2 * x})], ['ä "b"\n#', "c = 1"]),
    ],
)
def test_names_tell_devices_apart_and_stay_text(tmp_path, make, tags):
    _, samples = proposed(tmp_path, every_second(make))
    assert list(samples.tags) == tags
    np.testing.assert_allclose(samples.values, NOISE[:20, None] * [1, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda x: [("a/T", x), ("a/T/$unit", b"K")],
        lambda x: [("a/T/value", x), ("a/T/unit", b"K")],
        lambda x: [("a", {"T1": x, "T1_unit": "K"})],
        lambda x: [("a", {"T1": x, "unit": "K", "timestamp": None})],
        lambda x: [("a", {"units": {"T1": "K"}, "T1": x})],
        lambda x: [("a", {"T1": {"value": x, "uom": "K"}})],
        lambda x: [("a", f"oven,unit=K T1={x}".encode())],
    ],
)
def test_units_are_found_wherever_they_stand(tmp_path, make):
    file, _ = proposed(tmp_path, every_second(make))
    assert [tag.unit for tag in file.plant.tags.values()] == ["K"]


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("X17", np.cumsum(1 + NOISE / 10), "counter"),
        ("FQ101", [5, 5, 5.5], "counter"),
        ("TotalFlow", 50 + NOISE, "measurement"),
        ("X17", 50 + np.sin(np.arange(40) / 40), "measurement"),
        ("Oven/Temperature", np.cumsum(1 + NOISE / 10), "measurement"),
        ("X17", [4.5] * 40, "measurement"),
        ("X17", np.round(50 + NOISE), "measurement"),
        ("Speed", 50 + NOISE, "measurement"),
        ("TIC201.SP", [80, 80], "set point"),
        ("tempSetpoint", [80.5], "set point"),
        ("Pump/StatusWord", [3, 3, 19], "status"),
        ("X17", [0, 1, 1] * 5, "status"),
        ("StateOfCharge", 50 + NOISE, "measurement"),
        ("seq", range(40), "serial number"),
    ],
)
def test_kinds(name, values, kind):
    assert Signal("", name, "", name, values=list(values)).kind == kind


def test_filters_bring_nothing_that_was_left_out():
    wanted = ["a/p1/F", "a/p1/T", "a/p2/F", "a/p2/T", "spBv1.0/g/DDATA/n/d"]
    assert filters(wanted, wanted) == ["spBv1.0/g/+/n/#", "a/+/+"]
    assert filters(wanted[:4], [*wanted, "a/p2/log"]) == ["a/p1/+", "a/p2/F", "a/p2/T"]
