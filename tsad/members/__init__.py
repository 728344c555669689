"""Private: the member contract, its registry, and each kind of member."""
