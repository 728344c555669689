"""Private: the steps from bytes to chunks. `tsad.io.recording` puts them together."""
