"""Private: reading, writing, scaling, segmenting and generating series."""
