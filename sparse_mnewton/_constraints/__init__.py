"""Minimisation under general constraints, by primal–dual Newton steps on the condensed matrix.

Start at `step.py`. The rows are those of all the constraints together: low ≤ c(x) ≤ high.
"""
