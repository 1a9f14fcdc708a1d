"""The commands' results, as tables and sentences for a terminal."""
