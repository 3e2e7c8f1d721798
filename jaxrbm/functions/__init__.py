"""A user's functions, traced into programs that the kernels can run and share."""
