"""Private: the ensemble's members and the stand-alone methods."""
