"""Private: numeric routines, one function each, with CPU, CUDA and plain torch back ends."""
