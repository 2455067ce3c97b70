"""The former name of `benchmark.py`."""

from setupq_train.benchmarking.benchmark import benchmark as benchmark
