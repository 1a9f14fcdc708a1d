"""An OPC UA server as a source. It only reads, and needs the extra [opcua]."""
