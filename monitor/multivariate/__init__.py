"""The mathematics of process monitoring: arrays in, arrays out."""
