"""`minimize`, `mnewton` and `extreme_eigenvalues`: arguments in, result out."""
