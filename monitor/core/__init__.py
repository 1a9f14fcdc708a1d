"""What all of the engine shares: samples, times, errors, the stored format, compilation."""
