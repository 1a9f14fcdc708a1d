import json
import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from connectors.plantfile import read_plant, write_model
from monitor.fitting import fit_model
from replay.studies import demo
from tests.browser import MARKUP, SCRIPT, chromium, traces, visit
from tests.plantwatch.service.plants import fit_plant, messages, rows, stream, write_plant
from tests.programs import ROOT, Mosquitto, Service

TABLET = {"viewport": {"width": 820, "height": 1180}, "has_touch": True, "is_mobile": True}
RANGES = "[tags]\nF1 = { range = [0, 10] }\nF2 = {}\n[stages.sensors]\n"


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program("chromium")) as running:
        yield running


@pytest.fixture
def broker(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as running:
        yield running


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def test_alarm_appears_is_acknowledged_and_an_inspection_changes_the_rate(
    tmp_path, broker, browser
):
    """The demo's reactor, whose failing meter has a hostile name. Changes use only the keyboard."""
    simulator = demo.simulator(1_741_809_600 * 10**9)
    tags = tuple(tag.replace(demo.METER, SCRIPT) for tag in simulator.tags)
    tables = "[tags]" + (ROOT / "config/demo.toml").read_text().partition("[tags]")[2]
    tables = tables.replace(f"\n{demo.METER} =", f"\n{json.dumps(SCRIPT)} =")
    tables = tables.replace(demo.METER, f"`{SCRIPT}`")
    tables = tables.replace('"reactor outlet flow"', json.dumps(MARKUP))
    top = 'model = "m"\ntimezone = "Europe/Oslo"'
    plant = write_plant(tmp_path, broker, SCRIPT, tables, top=top, file="reactor")

    def take(count):
        return replace(simulator.run(count).samples, tags=tags)

    write_model(fit_model(read_plant(plant).plant, take(demo.HISTORY)), tmp_path / "m")
    with Service([plant], tmp_path / "state") as service:
        token = (service.state / "token").read_text().strip()
        with visit(browser, f"{service.url}/#token={token}", timezone_id="Asia/Tokyo") as page:
            broker.publish("in/reactor", messages(take(100)))
            expect(page.locator("#units")).to_contain_text("Watching, no alarm")
            expect(page.locator("h1")).to_have_text("No active alarm.")
            assert token not in page.url
            page.evaluate("window.neverReloaded = true")

            simulator.biases[demo.METER] = demo.BIAS
            broker.publish("in/reactor", messages(take(100)))
            service.wait_for_samples(200)
            alarm = page.locator(".alarm", has_text="too high")
            expect(alarm).to_contain_text(f"{MARKUP} ({SCRIPT}) reads about")
            expect(alarm).to_contain_text(re.compile(r"Medium\s*New.*raised 2025-03-12 21:0.* CET"))
            expect(page.locator("#news")).to_contain_text("new alarm")
            trend = page.locator("figure", has_text=f"{MARKUP} ({SCRIPT})")
            expect(trend).to_contain_text("Expected")
            page.wait_for_function(
                "() => document.querySelectorAll('#trends .plot')[1].data.at(-1).y.length == 200"
            )
            suspect = page.locator("#flowsheet g.abnormal")
            expect(suspect.locator("title")).to_have_text(f"{MARKUP} ({SCRIPT})")
            flows = re.findall(r"(?:measured|reconciled) ([\d.]+)", suspect.text_content())
            assert float(flows[0]) - float(flows[1]) == pytest.approx(2.4, abs=1)
            expect(page.locator("#flowsheet .node")).to_have_count(4)
            lines = traces(trend)
            departures = np.subtract(lines["Measured"]["y"], lines["Expected"]["y"])
            assert departures[100:].mean() - departures[:100].mean() == pytest.approx(2.4, abs=0.4)

            button(alarm, "Acknowledge").focus()
            seen = page.locator("#pulse").inner_text()
            expect(page.locator("#pulse")).not_to_have_text(seen)  # an update keeps the focus
            page.keyboard.press("Enter")
            page.keyboard.type("Kim")
            page.keyboard.press("Tab")
            page.keyboard.type(f"{SCRIPT}\n")
            expect(alarm).to_contain_text("Acknowledged")
            expect(page.locator("#events")).to_contain_text(f"acknowledged by Kim.Note: {SCRIPT}")

            meter = page.locator("#instruments tbody tr", has_text=SCRIPT)
            expect(page.locator("#instruments tbody tr").first).to_contain_text(
                f"{SCRIPT}) Inspect"
            )
            expect(meter.locator("td").nth(3)).to_have_text("0.500")
            button(meter, "Record inspection").press("Enter")
            page.keyboard.press("ArrowDown")
            expect(page.get_by_label("It had failed")).to_be_checked()
            page.keyboard.press("Enter")
            expect(meter.locator("td").nth(4)).to_have_text("1")
            found = next(i for i in service.get("instruments")["instruments"] if i["tag"] == SCRIPT)
            assert found["failure_rate"] > 0.6
            expect(meter.locator("td").nth(3)).to_have_text(f"{found['failure_rate']:.3f}")
            expect(alarm).to_have_count(0)
            page.get_by_label("Tag to add").fill("separator pres")
            page.keyboard.press("Enter")
            expect(page.locator("figure", has_text="(PI301)")).to_contain_text("kPa")
            assert page.evaluate("window.neverReloaded")
            assert page.locator("main script, main a:not([data-go])").count() == 0


def test_tablet_shows_trouble_first_asks_for_the_token_and_tells_of_silence(
    tmp_path, broker, browser
):
    plants = [write_plant(tmp_path, broker, name, RANGES) for name in ("calm", "upset")]
    plants.append(write_plant(tmp_path, broker, "silent", RANGES, mqtt="silence = 1"))
    (tmp_path / "broken.toml").write_text("windwo = 3")
    # The browser itself logs the wrong token and the service's end.
    logged = ["401 (Unauthorized)", "net::ERR_"]
    with (
        Service([*plants, tmp_path / "broken.toml"], tmp_path / "state", ready=False) as service,
        visit(browser, service.url, logged, **TABLET) as page,
    ):
        service.until(lambda: sum(unit["ready"] for unit in service.get("units")["units"]) == 3)
        for name, value in (("calm", 1), ("upset", 99), ("silent", 1)):
            broker.publish(f"in/{name}", rows(0, 12, F1=value))
        cards = page.locator(".unit")
        expect(cards.first).to_contain_text("Failed, so not watched")
        expect(cards.filter(has_text="silent")).to_contain_text("Stale data")
        expect(cards.last).to_contain_text(re.compile("calm.*Watching, no alarm"))
        cards.filter(has_text="silent").tap()
        expect(page.locator("#trends")).to_contain_text("These trends are stale")
        expect(page.locator("#trends figure").first).to_contain_text("no current value")

        alarm = page.locator(".alarm", has_text="F1 is out of range")
        shelve = button(alarm, "Shelve")
        assert shelve.bounding_box()["height"] >= 44
        assert page.evaluate("document.documentElement.scrollWidth") == 820
        shelve.tap()
        dialog = page.get_by_role("dialog")
        dialog.get_by_label("Hold it back for").select_option(label="4 h")
        dialog.get_by_label("The service's token").fill("wrong")
        button(dialog, "Shelve").tap()
        expect(dialog).to_contain_text("That is not the service's token.")
        assert not service.get("audit")["events"]
        dialog.get_by_label("The service's token").fill((service.state / "token").read_text())
        button(dialog, "Shelve").tap()
        expect(alarm).to_contain_text("shelved until 2023-11-15 02:13")
        button(alarm, "Unshelve").tap()
        expect(dialog.get_by_label("The service's token")).to_be_hidden()
        button(dialog, "Unshelve").tap()
        expect(shelve).to_be_visible()
        button(page, "Forget the token").tap()
        shelve.tap()
        expect(dialog.get_by_label("The service's token")).to_be_visible()
        button(dialog, "Cancel").tap()

        service.stop()
        expect(page.get_by_role("alert")).to_contain_text("No answer from the service since")
        service.start()
        expect(page.locator("#gone")).to_be_hidden()
        expect(alarm).to_be_visible()


def test_a_unit_that_is_learning_shows_each_tag_as_it_turns_up(tmp_path, broker, browser):
    plant = write_plant(tmp_path, broker, rest="")
    with Service([plant], tmp_path / "state") as service, visit(browser, service.url) as page:
        broker.publish("in/mixer", rows(0, 20))
        expect(page.locator("figure", has_text="F2")).to_be_visible()
        broker.publish("in/mixer", rows(20, 40, F3=7.5))
        expect(page.locator("figure", has_text="F3")).to_contain_text("7.5")
        expect(page.locator("#units")).to_contain_text("Learning: 40 of 500")
        expect(page.locator("#events")).to_contain_text("New in the messages on in/mixer: F3")


def test_phone_opens_and_names_a_past_alarm_then_accepts_and_undoes(tmp_path, broker, browser):
    plant = write_plant(tmp_path, broker, rest="", top='model = "m"')
    fit_plant(plant)
    sent = messages(stream(1500, 1, [(300, 340), (1000, 1500)]))
    phone = TABLET | {"viewport": {"width": 390, "height": 800}}
    with Service([plant], tmp_path / "state") as service:
        token = (service.state / "token").read_text().strip()
        broker.publish("in/mixer", sent[:1000])
        with visit(browser, f"{service.url}/#token={token}", **phone) as page:
            service.wait_for_samples(1000)
            expect(page.locator("#past figure")).to_contain_text("Over the limit")
            expect(page.locator("#trends figure", has_text="Its band")).to_have_count(3)
            page.locator("#episodes").get_by_role("link", name="Open").tap()
            expect(page.locator("#trends h2")).to_contain_text("in that period")
            page.reload()  # as one who was sent the link
            expect(page.locator("#trends figure").first).to_contain_text("T1")
            expect(page.locator("#trends .js-plotly-plot")).to_have_count(1)  # no other is blamed
            lines = traces(page.locator("#trends figure").first)
            departures = np.subtract(lines["Measured"]["y"], lines["Expected"]["y"])
            assert (departures > 3).sum() == 40

            dialog = page.get_by_role("dialog")
            button(page.locator("#episodes"), "Name it").tap()
            dialog.get_by_label("What the fault is called").fill(SCRIPT)
            dialog.get_by_label("Note").fill(MARKUP)
            button(dialog, "Save the name").tap()
            page.get_by_text("Faults that it knows (1)").tap()
            expect(page.locator("#models details")).to_contain_text(f"Note: {MARKUP}")

            page.get_by_role("link", name="Now").tap()
            broker.publish("in/mixer", sent[1000:])
            service.wait_for_samples(1500)
            expect(page.locator("#alarms")).to_contain_text(SCRIPT)
            button(page.locator(".alarm", has_text="Process alarm"), "This is normal").tap()
            button(dialog, "Accept as normal").tap()
            expect(page.locator("h1")).to_have_text("No active alarm.")
            expect(page.locator("#models .entry").first).to_contain_text("Version 3In force")
            button(page, "Undo").tap()
            button(dialog, "Put it in force").tap()
            expect(page.locator("#models")).to_contain_text("Version 2In force")
            assert page.locator("main script, main a:not([data-go])").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == 390
