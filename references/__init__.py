"""The independent values and the data that the tests and the benchmarks share."""
