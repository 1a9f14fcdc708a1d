"""The service: units that take messages from a broker, and the HTTP routes that show them."""
