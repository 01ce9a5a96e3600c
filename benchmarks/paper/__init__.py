"""The experiments of Yang's paper, beside its published figures: `python -m benchmarks.paper`."""
