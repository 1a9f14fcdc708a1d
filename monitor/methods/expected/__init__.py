"""An expected value for each tag, and tests of its residual at every time scale.

Tags are scaled by their spread in the history. The residual is the reading less what the other tags
imply.
"""
