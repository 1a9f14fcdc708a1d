"""asyncua's OPC UA server with a small plant, as a program of its own.

Each value is a function of its scan's number, so a test knows what was true at any time. The
server reads `orders.json` at each scan: {"step": SCAN, "bad": TAG}.
"""

import asyncio
import json
import math
import socket
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tests.programs import ROOT, Program, free_port

PERIOD = 0.05
# The clock decides where a test joins the stream, and fresh noise would give a model of few rows a
# false alarm in some runs. So the stream repeats within what is learned: these tests show that
# values arrive whole and in time, and say nothing of the false alarm rate.
CYCLE = 200
MEASURED = ("FI101", "FI102", "TI201")
USER, PASSWORD = "reader", "s3cret-wörd"


def scan_at(moment):
    return round(moment / PERIOD)


def truth(scan, step=math.inf):
    rng = np.random.default_rng(scan % CYCLE)
    values = 50 + rng.normal() + 0.3 * rng.normal(size=3) + [0, 0, 6 * (scan >= step)]
    return dict(zip(MEASURED, values.tolist(), strict=True))


class OpcUaServer(Program):
    """With `history`, it starts with a record of so many seconds, as if it had never been away."""

    def __init__(self, folder, **options):
        self.port, self.folder = free_port(), Path(folder) / "opcua"
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.order()
        options = json.dumps({"url": self.url, "folder": str(self.folder), **options})
        command = [sys.executable, "-m", "tests.opcua_server", options]
        super().__init__(command, self.folder / "log", {"PYTHONPATH": str(ROOT)})

    def ready(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def order(self, **orders):
        (self.folder / "draft").write_text(json.dumps(orders))
        (self.folder / "draft").replace(self.folder / "orders.json")


async def _secure(server, folder, trust):
    from asyncua import ua
    from asyncua.common.utils import ServiceError
    from asyncua.crypto.permission_rules import User, UserRole
    from cryptography.hazmat.primitives.serialization import Encoding

    from connectors.opcua.certificates import make_identity

    class Users:
        def get_user(self, _, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == (USER, PASSWORD) else None

    async def validate(certificate, _):
        known = [path.read_bytes() for path in folder.glob("trusted*.der")]
        if certificate.public_bytes(Encoding.DER) not in known:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    if not (folder / "server.der").exists():
        for name, data in zip(("server.der", "server.pem"), make_identity(), strict=True):
            (folder / name).write_bytes(data)
    await server.load_certificate(folder / "server.der")
    await server.load_private_key(folder / "server.pem")
    kinds = ua.SecurityPolicyType
    server.set_security_policy([kinds.Basic256Sha256_SignAndEncrypt, kinds.Basic256Sha256_Sign])
    server.iserver.set_user_manager(Users())
    if trust:
        server.set_certificate_validator(validate)


async def _plant(server):
    from asyncua import ua

    space = await server.register_namespace("urn:example:plant")
    mixer = await server.nodes.objects.add_object(space, "Mixer")
    starts = dict.fromkeys(MEASURED, 50.0) | {"FQ101": 0.0, "TIC201_SP": 50.0, "StatusWord": 3}
    nodes = {
        name: await mixer.add_variable(ua.NodeId(f"Mixer.{name}", space), f"{space}:{name}", value)
        for name, value in (starts | {"Recipe": "A"}).items()
    }
    unit = ua.EUInformation(DisplayName=ua.LocalizedText("t/h"))
    await nodes["FI101"].add_property(space, "EngineeringUnits", unit)
    await nodes["FI101"].add_property(space, "EURange", ua.Range(0.0, 200.0))
    return nodes


async def _serve(url, folder, history=0, secure=False, trust=False):
    from asyncua import Server, ua

    server, folder = Server(), Path(folder)
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    if secure:
        await _secure(server, folder, trust)
    nodes, storage = await _plant(server), server.iserver.history_manager.storage
    storage.max_history_data_response_size = 150  # so that there are continuation points
    origin = scan_at(time.time()) // 10**6 * 10**6
    for node in nodes.values() if history else ():
        await storage.new_historized_node(node.nodeid, None)
    if history:  # written first, and yet later than all that follows for a while
        moment = datetime.fromtimestamp((last := scan_at(time.time())) * PERIOD, UTC)
        for name, value in truth(last).items():
            data = ua.DataValue(ua.Variant(value), SourceTimestamp=moment)
            await storage.save_node_value(nodes[name].nodeid, data)

    async def scan(number):
        orders = json.loads((folder / "orders.json").read_text())
        values = truth(number, orders.get("step", math.inf))
        values["FQ101"] = number - origin + values["FI101"] / 100
        for name, value in values.items():
            bad = ua.StatusCodes.UncertainSensorNotAccurate if orders.get("bad") == name else 0
            bad = ua.StatusCodes.BadSensorFailure if bad and number % 2 else bad
            moment = datetime.fromtimestamp(number * PERIOD, UTC)
            data = ua.DataValue(ua.Variant(value), ua.StatusCode(bad), SourceTimestamp=moment)
            await server.write_attribute_value(nodes[name].nodeid, data)
            if history:
                await storage.save_node_value(nodes[name].nodeid, data)

    number = scan_at(time.time() - history)
    while number < scan_at(time.time()):
        await scan(number := number + 1)
    async with server:
        while True:
            await asyncio.sleep((number + 1) * PERIOD - time.time())
            await scan(number := number + 1)


if __name__ == "__main__":
    asyncio.run(_serve(**json.loads(sys.argv[1])))
