"""The process stages as a team: one calibration, one verdict, one diagnosis."""
