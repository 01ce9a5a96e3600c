"""What every stage stands on: the space of unknowns, operators, kernels and the process."""
