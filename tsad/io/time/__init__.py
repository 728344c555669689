"""Time columns, and the times that users give."""
