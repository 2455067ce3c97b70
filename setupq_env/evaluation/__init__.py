"""A policy's long-run cost by simulation: runs, estimates and stability. `evaluator` is the way in."""
