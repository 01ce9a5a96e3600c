"""Benchmarks of sparse_mnewton: the paper's tables, CUTEst, and races against other solvers."""
