"""Choices that `sweep` and its `--help` share. They are kept here so that the help loads no numerical library."""

SWEEP_MEMORY = 2 * 2**30  # bytes for each solve, by default
QUEUE_PARAMETERS = [
    "arrival_rate",
    "service_rate",
    "mean_service_time",
    "service_scv",
    "holding_cost",
    "setup_cost",
    "setup_time",
    "setup_time_scv",
    "promised_time",
]
MACHINE_PARAMETERS = ["mean_time_between_failures", "mean_repair_time", "repair_time_scv"]
PARAMETERS = QUEUE_PARAMETERS + MACHINE_PARAMETERS
