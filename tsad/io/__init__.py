"""Private: reading recordings and periods, and reading and writing results."""
