"""Private: rules, thresholds and events."""
