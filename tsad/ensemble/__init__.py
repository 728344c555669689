"""Private: the model, its chunk loop, thresholds, events and saved form."""
