"""Result files: their tables, writing them in the input's order, and reading them back."""
