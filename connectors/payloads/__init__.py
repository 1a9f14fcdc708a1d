"""From MQTT messages to samples."""

from connectors.payloads.decoder import Decoder, Message

__all__ = ["Decoder", "Message"]
