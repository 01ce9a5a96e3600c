"""Large CUTEst and the applications, a third of them set aside: `python -m benchmarks.yardstick --help`."""
