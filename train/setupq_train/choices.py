"""Choices that `sweep` and its `--help` share. They are kept here so that the help loads no numerical library."""

SWEEP_MEMORY = 2 * 2**30  # bytes for each solve, by default
PARAMETERS = ["arrival_rate", "service_rate", "mean_service_time", "service_scv", "holding_cost"]
PARAMETERS += ["setup_cost", "setup_time", "setup_time_scv"]
