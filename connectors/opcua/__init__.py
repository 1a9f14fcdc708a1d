"""An OPC UA server as a source. All but `settings` and `sampling` need the extra [opcua]."""
