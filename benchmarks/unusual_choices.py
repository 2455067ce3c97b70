"""Does it ever pay to idle at a non-empty queue, or to leave one for a lower cμ?

    python -m benchmarks.unusual_choices [--problems 300] [--examples 74 90]

It looks through solved policies, of seeded random problems or of the paper's examples. The edge of the solved
states distorts the actions near it, so only states that stay inside when stretched by a half count.
"""

import argparse

import numpy as np

from benchmarks.solver_errors import random_problem
from setupq_baselines import Solution, solve
from setupq_env import IDLE, SWITCH, load_problem
from setupq_env.model.fluid import priorities


def unusual_states(solution: Solution) -> dict[str, list[tuple[list[int], int, int]]]:
    """The lengths, position and action of each inner state with such a choice."""
    lengths, values = solution.policy.region.lengths(), priorities(solution.problem)
    actions = solution.policy.table.reshape(lengths.shape)
    known = set(map(tuple, lengths.tolist()))
    choices = {
        "idles": actions == IDLE,
        "leaves for a lower cμ": (actions >= SWITCH) & (values[np.maximum(actions - SWITCH, 0)] < values),
    }
    return {
        name: [
            (lengths[state].tolist(), int(i), int(actions[state, i]))
            for state, i in np.argwhere(chosen & (lengths > 0))
            if tuple(np.ceil(1.5 * lengths[state]).astype(int).tolist()) in known
        ]
        for name, chosen in choices.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--examples", type=int, nargs="+")
    options = parser.parse_args()
    if options.examples:
        problems = {number: load_problem(f"paper-{number}") for number in options.examples}
    else:
        problems = {k: random_problem(np.random.default_rng([1, k]), 2 + k % 2, False) for k in range(options.problems)}
    found = 0
    for number, problem in problems.items():
        for name, states in unusual_states(solve(problem, 1e-3 if options.examples else 1e-5)).items():
            if states:
                found += 1
                print(f"{number} {name} in {len(states)} states, such as {min(states, key=lambda each: sum(each[0]))}")
    print(f"{found} found in {len(problems)} problems.")


if __name__ == "__main__":
    main()
