"""What the process stages share: expected values, one calibration, and one alarm policy."""

PROCESS = "process"
"""The key of the process alarm, and the name under which its quantities appear."""
SIMILARITY = "similarity"
"""The process stage that tests each tag against its expected value. The others give charts."""
EXPECTED = "expected"
"""Where a model keeps the regressions and limits of the expected values, from format 3 on."""
