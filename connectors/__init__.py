"""The outside world: files, MQTT, the state store and Prometheus."""
