"""The Numba back ends. Importing one compiles it, or loads it from the cache, so they are imported late."""
