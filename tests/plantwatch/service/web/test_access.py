import asyncio
import base64
import json
import re
import socket
import ssl

import pytest
from playwright.sync_api import expect

from monitor.core.errors import InputError
from plantwatch.service.folder import StateFolder
from plantwatch.service.logs import make_log
from plantwatch.service.options import Options
from plantwatch.service.server import listen, running
from plantwatch.service.web.access import Access
from plantwatch.service.web.routes import make_app
from tests.browser import chromium, visit
from tests.plantwatch.service.plants import rows, write_plant
from tests.programs import request


def basic(login):
    return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}


@pytest.mark.usefixtures("certificates")
def test_with_a_login_only_the_health_checks_answer_without_it(tmp_path, broker, serve, cli):
    (logins := tmp_path / "logins").write_text("# shifts\r\nday:s3cret wörd\r\n", "utf-8-sig")
    options = ["--login-file", logins, "--tls-cert", tmp_path / "broker.crt"]
    options += ["--tls-key", tmp_path / "broker.key"]
    tls = ssl.create_default_context(cafile=tmp_path / "ca.crt")
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    env = {"PLANTWATCH_METRICS_TOKEN": "scr4pe"}
    service = serve(write_plant(tmp_path, broker), options=options, env=env, tls=tls)

    def ask(path, headers=None, body=None):
        return request(service.port, path, body, headers, tls)

    scraper, right = {"Authorization": "Bearer scr4pe"}, basic("day:s3cret wörd")
    routes = make_app(None, "", loopback=True).router.routes()
    paths = {
        (re.sub(r"{.*?}", "", route.resource.canonical.replace("{list}", "events")), route.method)
        for route in routes
    }
    assert len(paths) > 15
    wrong = [None, basic("day:s3cret"), basic(""), {"Authorization": "Basic é"}]
    for path, method in [*paths, ("/nowhere", "GET")]:
        for headers in [*wrong, {"Authorization": "Bearer "}, *[scraper] * (path != "/metrics")]:
            status, _ = ask(path, headers, "{}" if method == "POST" else None)
            assert status == (200 if path in ("/healthz", "/readyz") else 401), (path, headers)
    assert json.loads(ask("/readyz")[1]) == {"ready": True}
    assert [ask(path, right)[0] for path in ("/", "/metrics", "/api/v1/units")] == [200] * 3
    assert ask("/api/v1/reload", right, "{}")[0] == 401  # a login is for reading
    assert "plantwatch_samples_total" in ask("/metrics", scraper)[1]
    with pytest.raises(ConnectionError):
        request(service.port, "/healthz")

    logins.write_text("night:an0ther")
    assert "mixer" in cli("ctl", "--state", service.state).stdout
    cli("ctl", "reload", "--state", service.state)
    assert [ask("/", one)[0] for one in (right, basic("night:an0ther"))] == [401, 200]
    logins.write_text("")
    assert "NAME:PASSWORD" in cli("ctl", "reload", "--state", service.state, status=2).stderr
    assert [ask("/", one)[0] for one in (None, basic("night:an0ther"))] == [401, 200]
    assert not re.search("s3cret|an0ther|scr4pe|without protection", service.log())


def test_metrics_token_alone_closes_only_the_metrics(tmp_path, broker, serve):
    service = serve(write_plant(tmp_path, broker), env={"PLANTWATCH_METRICS_TOKEN": "scr4pe"})
    assert [request(service.port, path)[0] for path in ("/metrics", "/")] == [401, 200]
    assert request(service.port, "/metrics", headers={"Authorization": "Bearer scr4pe"})[0] == 200


@pytest.mark.usefixtures("certificates")
def test_risks_name_what_is_lacking_and_bad_files_are_refused(tmp_path):
    (logins := tmp_path / "logins").write_text("day:word", encoding="utf-16")
    pair = {"tls_cert": tmp_path / "broker.crt", "tls_key": tmp_path / "broker.key"}
    assert re.findall(r"--\S+\b", Access().risks()) == ["--login-file", "--tls-cert"]
    assert re.findall(r"--\S+\b", Access(login_file=logins).risks()) == ["--tls-cert"]
    assert not Access(login_file=logins, **pair).risks()
    for given, words in [
        (pair | {"tls_key": tmp_path / "client.key"}, "matching key"),
        (pair | {"tls_key": tmp_path / "absent"}, "absent: Cannot read"),
        ({"tls_key": logins}, "needs its certificate"),
        ({"login_file": tmp_path / "ca.crt"}, "NAME:PASSWORD"),
    ]:
        with pytest.raises(InputError, match=words):
            Access(**given)


def test_listening_beyond_loopback_without_them_gives_a_warning(tmp_path, capsys):
    class Exposed(socket.socket):  # on loopback, but it does not say so
        def getsockname(self):
            return "0.0.0.0", super().getsockname()[1]

    async def start():
        plants = [tmp_path / "mixer.toml"]
        options = Options(StateFolder(tmp_path / "state"), broker=False)
        plants[0].write_text("[tags]\nF1 = {}\n")
        with Exposed(fileno=listen("127.0.0.1:0").detach()) as sock:
            async with running(plants, options, sock, Access(), make_log()):
                pass

    asyncio.run(start())
    assert re.search("--login-file.*--tls-cert.*without protection", capsys.readouterr().err)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_logins_are_the_same_however_they_were_saved(tmp_path, encoding):
    (tmp_path / "logins").write_bytes("day:wörd\r\n".encode(encoding))
    assert Access(login_file=tmp_path / "logins").logins == ["day:wörd".encode()]


def test_the_page_works_behind_a_login(tmp_path, broker, serve, program):
    service = serve(write_plant(tmp_path, broker), env={"PLANTWATCH_LOGIN": "day:wörd"})
    address = f"{service.url}/#token={(service.state / 'token').read_text().strip()}"
    login = {"username": "day", "password": "wörd"}
    broker.publish("in/mixer", rows(0, 1, F1=500))
    with (
        chromium(program("chromium")) as browser,
        visit(browser, address, http_credentials=login) as page,
    ):
        expect(page.locator(".alarm")).to_contain_text("F1 is too high")
        script = """async () => {
            const { post, token } = await import(document.querySelector("[type=module]").src
                .replace(/[^/]*$/, "service.js"));
            return (await post("reload", {}, token.get())).units;
        }"""
        assert page.evaluate(script) == ["mixer"]
