"""Private: the steps from bytes to chunks. `tsad.data.recording` puts them together."""
