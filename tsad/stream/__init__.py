"""Private: scoring rows as they come, with a state that survives a restart."""
