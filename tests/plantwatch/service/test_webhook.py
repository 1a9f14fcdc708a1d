import pytest

from connectors.plantfile import read_plant
from connectors.webhook.poster import Hook
from monitor.core.errors import InputError
from tests.plantwatch.service.plants import PROBE, rows, write_plant
from tests.programs import Receiver, wait_for


def inspect(service, count, tag="F1"):
    posts = (service.post("inspections", tag=tag, failed=False) for _ in range(count))
    return [event for post in posts for event in post["events"]]


def test_receiver_that_is_down_gets_every_event_afterwards_in_order(tmp_path, broker, serve):
    receiver = Receiver()
    hook = '[webhook]\nurl_env = "HOOK"\ntoken_file = "token"\n'
    (tmp_path / "token").write_text("t0ken\r\n", encoding="utf-16")
    secrets = {"HOOK": f"{receiver.url}/pr1vate?key=k3y"}
    service = serve(write_plant(tmp_path, broker, rest=PROBE + hook), env=secrets)
    with receiver:
        broker.publish("in/mixer", rows(0, 1, F1=500))
        wait_for(lambda: receiver.taken)
    made = inspect(service, 120)
    assert service.metric("webhook_waiting_events") == len(made) >= 120
    service.kill()
    service.start()
    made += inspect(service, 3)
    assert service.ready()
    answers = iter([500, 302, 204, 429, 204, 401])
    receiver.answer = lambda _: next(answers, 200)
    with receiver:
        service.until(lambda: service.metric("webhook_waiting_events") == 0)
    assert receiver.taken[0]["kind"] == "raised"
    assert receiver.taken[1:] == made
    first = receiver.headers[0]
    assert (first["path"], first["Authorization"]) == ("/pr1vate?key=k3y", "Bearer t0ken")
    assert "cannot post events" in service.log()
    kept = service.log().encode() + b"".join(f.read_bytes() for f in service.state.rglob("*.*"))
    assert not any(secret in kept for secret in (b"pr1vate", b"k3y", b"t0ken"))


def test_new_webhook_starts_now_and_one_refused_event_does_not_block_it(tmp_path, broker, serve):
    service = serve(plant := write_plant(tmp_path, broker, rest=PROBE.replace("F2", '"<!here>"')))
    inspect(service, 1, "<!here>")
    with Receiver(lambda body: 400 if "F1" in body["text"] else 200) as receiver:
        plant.write_text(f'{plant.read_text()}[webhook]\nurl = "{receiver.url}"\nformat = "text"')
        service.post("reload")
        inspect(service, 1)
        inspect(service, 1, "<!here>")
        service.until(lambda: service.metric("webhook_refused_events_total") == 1)
    (only,) = receiver.taken
    assert only["text"].startswith("mixer: ")
    assert "‹!here›" in only["text"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "just one of"),
        ('url = "ftp://host"', "Write it like"),
        ('url = "https://me:s3cret@host/"', "Keep the login out"),
        ('url_file = "p.toml"', "holds no address"),
        ('url_env = "s3cret"', "No environment variable"),
        ('url = "https://host"\ntoken_file = "p.toml"', "one word"),
    ],
)
def test_mistakes_are_named_and_secrets_are_not(tmp_path, table, words):
    (path := tmp_path / "p.toml").write_text(f"[webhook]\n{table}")
    with pytest.raises(InputError, match=words) as caught:
        Hook.of(read_plant(path).webhook, path)
    assert "s3cret" not in str(caught.value)
