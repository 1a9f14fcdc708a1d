"""Each kind of file as a sheet: its encoding, its heading, and its cells."""
