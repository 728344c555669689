"""Private: the ensemble and the chunk loop."""
