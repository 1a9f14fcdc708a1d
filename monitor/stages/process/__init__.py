"""What the process stages share: one calibration, one verdict, one diagnosis."""

PROCESS = "process"
"""The key of the process alarm, and the name under which its quantities appear."""
SIMILARITY = "similarity"
"""The process stage that follows a plant that moves. The others hold it against a reference."""
