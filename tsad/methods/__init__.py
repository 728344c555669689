"""Private: the methods that need no trained model."""
