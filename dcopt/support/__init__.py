"""Files, clocks, child processes and signals. It is private to the engine."""
