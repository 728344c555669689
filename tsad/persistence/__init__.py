"""Private: the model file, in every format."""
