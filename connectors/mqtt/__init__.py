"""The MQTT broker: how to reach it, and a connection that acknowledges only when told to."""
