"""Each tag against its own recent past, the other tags, and remembered rows in like conditions.

Tags are scaled by their spread in the history. Four signals are kept for each: its level; its
residual, which is the level less what a regression on the other tags gives; its swing; and its
novelty, which is how far it lies outside the three most similar remembered rows. Similarity is the
sum of absolute differences, each clipped, so that one faulty tag cannot choose the neighbours.

Every test asks for a change that lasts through a whole window, in two signals at once. Its
statistic is the least that they agree on, so a fault in one tag is not blamed on the tags that it
helps to predict, and a change of load on none:

    jump        5 samples lie beyond the 5 before, in level and residual
    unfamiliar  5 samples are novel, and far from the tag's own mean of late
    erratic     3 of 5 samples lie beyond the 5 before, some above and some below
    shift       40 samples lie beyond the means of the two 40 before, in level and residual
    swing       24 samples swing more than any of the 200 before
    drift       192 samples lie beyond the mean of those before, in level and residual
    creep       96 samples are novel to the long memory, which learns nothing unannounced
"""

TESTS = ("jump", "unfamiliar", "erratic", "shift", "swing", "drift", "creep")
JUMP, UNFAMILIAR, ERRATIC, SHIFT, SWING, DRIFT, CREEP = range(len(TESTS))
QUICK = 3
"""The tests on single samples come first. The others are on blocks."""
SUDDEN = 5
"""The tests that find upsets come first. The last two find lasting states."""
LEVEL, RESIDUAL, RANGE, NOVELTY = range(4)

FEW = 5  # samples in the shortest window
BLOCK = 8  # samples that the longer windows take together
BLOCKS = 32  # that are kept
WINDOWS = (FEW, FEW, FEW, 5 * BLOCK, 3 * BLOCK, 24 * BLOCK, 12 * BLOCK)
SPANS = (2 * FEW, FEW, 2 * FEW, 16 * BLOCK, 8 * BLOCK, 25 * BLOCK, 12 * BLOCK)
"""The samples after a change for which each test still compares across it."""
