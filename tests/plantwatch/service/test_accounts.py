import io
import json
from urllib.request import urlopen

import openpyxl
import pytest

from monitor.core.errors import InputError
from plantwatch.api.control import Control
from tests.plantwatch.service.plants import rows, write_plant
from tests.programs import Mosquitto, Service

PIPE = """[tags]
F1 = { unit = "kg/s", accuracy = 2 }
F2 = { unit = "kg/s", accuracy = 2 }
[balances]
pipe = "F2 = F1"
[stages.reconcile]
"""


def test_the_service_keeps_the_accounts_through_a_restart(program, tmp_path, cli):
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        plant = write_plant(tmp_path, broker, rest=PIPE)
        with Service([plant], tmp_path / "state") as service:
            broker.publish("in/mixer", rows(0, 25))
            service.wait_for_samples(25)
        with Service([plant], tmp_path / "state") as service:
            broker.publish("in/mixer", rows(25, 40))
            service.wait_for_samples(40)
            control, where = Control(state=service.state), ("--state", service.state)
            found = json.loads(cli("ctl", "accounts", "--json", *where).stdout)["accounts"]
            totals = [(row["name"], row["measured"], row["reconciled"]) for row in found]
            assert totals == [("F1", 40, 60), ("F2", 80, 60), ("pipe", 40, 0)]
            assert "2023-11-14" in cli("ctl", "accounts", *where).stdout
            cli("ctl", "accounts", "-o", tmp_path / "day.csv", *where)
            with urlopen(f"{control.url}/api/v1/accounts.csv") as answer:
                assert answer.read() == (tmp_path / "day.csv").read_bytes()
            with urlopen(f"{control.url}/api/v1/accounts.xlsx") as answer:
                assert openpyxl.load_workbook(io.BytesIO(answer.read()))["Days"]["K2"].value == 60
            assert control.accounts(since="2023-11-15") == []
            with pytest.raises(InputError, match="Write a day like"):
                control.accounts(until="soon")
            assert "accounts" not in service.get("stages")["stages"]["reconcile"]
