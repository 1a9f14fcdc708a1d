"""Studies whose truth is known: Tennessee Eastman, the power of tests, simulated plants."""
