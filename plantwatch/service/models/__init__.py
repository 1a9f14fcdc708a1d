"""Changing a running unit's model, from its archive and its past alarms."""
