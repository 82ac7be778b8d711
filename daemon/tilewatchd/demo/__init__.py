"""A simulated MOD09GA archive with known truth, for the demo, the tests and the benchmarks."""
