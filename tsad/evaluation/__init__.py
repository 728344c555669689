"""Private: metrics that compare scores with labels."""
