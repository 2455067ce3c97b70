"""Make the pretrained network again. The same command resumes."""

import argparse
from pathlib import Path

from setupq_agents.policy.pretrained import WEIGHTS_PATH
from setupq_agents.pretraining.build import CYCLES, build
from setupq_agents.training.learners import borrowed_globals
from setupq_env import SetupqError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m setupq_agents.pretraining", description=__doc__)
    parser.add_argument("folder", type=Path, help="for the labels, the checkpoint and the weights")
    try:
        with borrowed_globals():
            print(f"To use the network, copy {build(parser.parse_args().folder, *CYCLES)} to {WEIGHTS_PATH}.")
    except SetupqError as error:
        parser.error(str(error))
