"""aiomqtt's client, with what a durable subscriber needs. Its private parts are used only here.

aiomqtt acknowledges on receipt and has no way to stop reading, so its queue either grows for ever
or drops messages. This client hands each message straight on, acknowledges when told to, and can
leave the socket unread, so that TCP holds the broker back.
"""

import asyncio
import io
import logging
import math
import socket
import struct
import time
from collections.abc import Callable, Iterable
from typing import Any, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.reasoncodes import ReasonCode

from connectors.mqtt.broker import Broker
from connectors.payloads import Message
from connectors.storage.store import Delivery

WINDOW = 60_000  # unacknowledged messages; with few, a burst would overflow the broker's queue
MAX_PACKET = 64 * 2**20  # an MQTT 5 broker does not even send a larger one
MAX_UNSENT = 10_000  # packets; beyond this, what is sent at QoS 0 is dropped

_CHUNK = 2**18
_PUBACK = struct.Struct("!BBH")
_RETAINED, _QOS_1, _QOS, _AGAIN = 0b1, 0b10, 0b110, 0b1000  # the flags of a PUBLISH packet
_UNSPECIFIED, _TAKEN_OVER = 128, 142
UNSUPPORTED_VERSION, NO_RETAIN, NO_QOS = 132, 154, 155
"""Reasons for which a broker refuses a connection."""

_QUIET = logging.Logger(__name__, logging.CRITICAL)  # failures reach us as exceptions


class HungUpError(aiomqtt.MqttError):
    """The broker closed the connection before it had answered the login."""


class ClosedError(aiomqtt.MqttError):
    """The connection was closed with no reason given."""


class TakenOverError(aiomqtt.MqttError):
    """The broker has given the session to another client with the same id."""


class Client(aiomqtt.Client):
    """One connection. With a `session` name, the broker keeps messages for it while it is away."""

    def __init__(
        self,
        broker: Broker,
        *,
        version5: bool,
        session: str | None = None,
        will: aiomqtt.Will | None = None,
        receive: Callable[[Delivery, "Client"], None] = lambda *_: None,
    ) -> None:
        settings = broker.settings
        options: dict[str, Any] = {"clean_session": not session}
        if version5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = round(settings.session_expiry) if session else 0
            properties.ReceiveMaximum = WINDOW
            properties.MaximumPacketSize = MAX_PACKET
            options = {"clean_start": not session, "properties": properties}
        super().__init__(
            broker.host,
            broker.port,
            username=settings.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=session,
            protocol=aiomqtt.ProtocolVersion.V5 if version5 else aiomqtt.ProtocolVersion.V311,
            keepalive=round(settings.keepalive),
            will=will,
            transport="websockets" if broker.websocket_path else "tcp",
            websocket_path=broker.websocket_path,
            logger=_QUIET,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )
        self.pending_calls_threshold = MAX_UNSENT
        self.session_present = False
        """Whether the broker still had the session."""
        self.qos = 1
        """The best that the broker takes."""
        # MQTT 3.1.1 has no way to tell, but a broker that retains the will retains messages too.
        self._retains = version5 or will is None or will.retain
        self._receive = receive
        self._reading = True
        self._refusal = ""
        self._buffer = io.BytesIO()
        self._unread = 0
        self._framed = bool(broker.websocket_path)
        self._client.disable_logger()
        self._client.manual_ack_set(True)
        self._recv = self._client._sock_recv
        self._client._sock_recv = self._take  # type: ignore[method-assign]
        self._client._handle_publish = self._take_message  # type: ignore[method-assign]
        self._version5 = version5

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            self.abort()  # aiomqtt leaves the socket open when the broker does not answer
            raise

    def abort(self) -> None:
        """Close the socket with no farewell, so that the broker publishes the will."""
        self._client._sock_close()
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        self._disconnected.exception()  # marks it as seen

    async def lost(self) -> None:
        """Wait until the connection breaks, and raise `MqttError` with the reason."""
        await asyncio.wait([self._disconnected])
        error = self._disconnected.exception()
        code = getattr(error, "rc", None)
        if code == _TAKEN_OVER:
            raise TakenOverError(str(code))
        if error is None or code == _UNSPECIFIED:
            raise ClosedError("It was closed.")
        raise aiomqtt.MqttError(str(error))

    def acknowledge(self, packets: Iterable[int]) -> None:
        """Acknowledge QoS 1 messages in one write. On a lost connection, the broker sends again."""
        data = b"".join(_PUBACK.pack(paho.PUBACK, 2, packet) for packet in packets)
        if data and self._client.socket():
            # Marked as waiting already, so that it is written now and not in another turn.
            waiting, self._client._registered_write = self._client._registered_write, True
            self._client._packet_queue(paho.PUBACK, data, 0, 1)
            self._client._registered_write = waiting
            self._client.loop_write()

    def read(self, wanted: bool) -> None:
        """Stop or resume reading from the broker."""
        if wanted != self._reading and (sock := self._client.socket()):
            self._reading = wanted
            if wanted:
                self._loop.add_reader(sock.fileno(), self._read)
                self._loop.call_soon(self._read)
            else:
                self._loop.remove_reader(sock.fileno())

    def send(self, topic: str, payload: bytes | str, *, retain: bool = False) -> bool:
        """Publish at QoS 0 without waiting, unless too much is unsent."""
        if len(self._client._out_packet) >= MAX_UNSENT:
            return False
        sent = self._client.publish(topic, payload, 0, retain and self._retains)
        return sent.rc == paho.MQTT_ERR_SUCCESS

    async def deliver(self, messages: Iterable[tuple[str, str]]) -> str:
        """Publish in order at `qos`, and wait until the broker has answered, or the link breaks.

        Return why it refused any, which only MQTT 5 tells, or nothing.
        """
        self._refusal = ""
        calls = [self.publish(*message, self.qos, timeout=math.inf) for message in messages]
        tasks = [asyncio.ensure_future(call) for call in calls]
        everything: asyncio.Future[Any] = asyncio.gather(*tasks)
        try:
            await asyncio.wait([everything, self._disconnected], return_when="FIRST_COMPLETED")
            await (everything if everything.done() else self.lost())
        finally:
            for task in tasks:
                task.cancel()
            everything.add_done_callback(lambda done: done.cancelled() or done.exception())
        return self._refusal

    def _take(self, bufsize: int) -> bytes:
        # paho reads a packet in three or four calls. Each would give up Python's lock, and wait
        # for a busy pipeline to hand it back.
        if not self._unread:
            chunk = self._recv(_CHUNK)
            self._buffer, self._unread = io.BytesIO(chunk), len(chunk)
        data = self._buffer.read(bufsize)
        self._unread -= len(data)
        return data

    def _read(self) -> None:
        try:
            for _ in range(200):
                if not (self._reading and self._client.socket()):
                    return
                self._client.loop_read()
                if not (self._unread or (self._framed and self._has_frames())):
                    return
            self._loop.call_soon(self._read)  # the rest of the chunk, after others had their turn
        except Exception as error:  # noqa: BLE001 - whatever it was, this connection is over
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _has_frames(self) -> bool:
        """Whether TLS holds further WebSocket frames, of which the socket gives no sign."""
        sock: Any = self._client.socket()
        return bool(sock and sock.pending())

    def _on_socket_open(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_reader(sock.fileno(), self._read)
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(watch)

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            # By now the socket may be closed, and its number be another's.
            if sock.fileno() >= 0:
                client.loop_write()  # as a rule there is room, and nothing to wait for
            if sock.fileno() >= 0 and client.want_write():
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    async def _misc_loop(self) -> None:
        # A broker allows a ping to be half the keepalive late.
        while self._client.loop_misc() == paho.MQTT_ERR_SUCCESS:  # noqa: ASYNC110
            await asyncio.sleep(min(self._client._keepalive / 5, 3.0))

    def _on_connect(
        self,
        client: paho.Client,
        userdata: Any,
        flags: paho.ConnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        # paho passes over the limits that an MQTT 5 broker states, and is then thrown out.
        self.session_present = flags.session_present
        self.qos = min(1, getattr(properties, "MaximumQoS", 1))
        self._retains = self._retains and bool(getattr(properties, "RetainAvailable", True))
        window = getattr(properties, "ReceiveMaximum", WINDOW)
        client._max_inflight_messages = min(client._max_inflight_messages, window)
        client._keepalive = getattr(properties, "ServerKeepAlive", 0) or client._keepalive
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait for its time-out
            reason = "The broker hung up before the login. Check TLS, certificates and protocol."
            self._connected.set_exception(HungUpError(reason))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **named)

    def _on_publish(
        self,
        client: paho.Client,
        userdata: Any,
        mid: int,
        reason_code: ReasonCode,
        properties: Properties,
    ) -> None:
        if reason_code.is_failure:
            self._refusal = str(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _take_message(self) -> MQTTErrorCode:
        """Take a PUBLISH packet apart. paho would spend most of its time on unused properties."""
        flags, packet = self._client._in_packet["command"], self._client._in_packet["packet"]
        start = end = 2 + int.from_bytes(packet[:2])
        number = int.from_bytes(packet[end : (start := end + 2)]) if flags & _QOS else 0
        if self._version5:
            length, size = VariableByteIntegers.decode(packet[start : start + 4])  # type: ignore[no-untyped-call]
            start += size + length
        if start > len(packet) or flags & _QOS > _QOS_1:  # no subscription is for more
            return paho.MQTT_ERR_PROTOCOL
        topic = packet[2:end].decode(errors="replace")
        message = Message(topic, bytes(packet[start:]), time.time_ns(), bool(flags & _RETAINED))
        self._receive(Delivery(message, number, bool(flags & _AGAIN)), self)
        return paho.MQTT_ERR_SUCCESS


def refused(error: BaseException, reason: int) -> bool:
    return isinstance(error, MqttConnectError) and error.rc == reason
