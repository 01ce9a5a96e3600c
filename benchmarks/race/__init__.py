"""A race against other solvers on the large problems: python -m benchmarks.race"""
