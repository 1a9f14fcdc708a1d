"""Balances: what they can tell, reconciliation by least squares, and tests for gross errors."""
