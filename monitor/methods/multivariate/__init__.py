"""The mathematics of process monitoring: arrays in, arrays out."""

FOLDS = 6  # parts of a history, each judged by a model of the others
ROUGH_NOISE = 1e-3  # of each tag's variance
