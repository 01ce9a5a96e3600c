"""The eigen stage: the extreme eigenvalues of H, or of the pencil (H, M)."""
