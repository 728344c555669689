"""What a table's columns and rows are for, and reading them as numbers."""
