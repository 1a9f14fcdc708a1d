"""plantwatch watches a plant's sensors: has the process changed, and which instrument is lying?"""
