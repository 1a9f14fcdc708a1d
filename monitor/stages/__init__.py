"""Stages wrap the numerical methods in streaming state."""
