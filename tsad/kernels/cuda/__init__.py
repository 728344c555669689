"""The CUDA back ends: sources, and the code that launches them through CuPy."""
