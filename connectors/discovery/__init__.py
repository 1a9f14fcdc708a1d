"""Finding out what a broker carries, or what an OPC UA server holds."""
