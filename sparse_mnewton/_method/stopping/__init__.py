"""The stopping test, which `minimize` and `check_minimum` share. It knows a point, and nothing of a run."""
