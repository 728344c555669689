"""Private: the run that turns data into a model."""
