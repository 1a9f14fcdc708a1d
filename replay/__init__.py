"""Offline work: fitting, replay, scoring, simulated plants and reports."""
