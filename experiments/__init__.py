"""Built-in tasks, task files, the paper's experiments and the benchmarks."""
