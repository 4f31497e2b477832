"""Many runs: comparisons of methods on pairs and seeds, their tables and figures, and timings."""
