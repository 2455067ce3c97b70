"""Does it ever pay to idle at a non-empty queue, or to leave one for a lower cμ?

    python -m benchmarks.unusual_choices [--problems 300] [--examples 74 90]

It looks through solved policies, of seeded random problems or of the paper's examples. The edge of the solved
states distorts the actions near it, so only states that stay inside when stretched by a half count.
"""

import argparse

import numpy as np

from setupq_baselines import Solution, solve
from setupq_env import IDLE, SWITCH, Problem, load_problem
from setupq_env.model.fluid import priorities


def basic_problem(number: int) -> Problem:
    """A random problem of the paper's basic model, with two or three queues and costs up to 1,000 times apart."""
    random = np.random.default_rng([1, number])
    n = 2 + number % 2
    rates = 10 ** random.uniform(-0.5, 0.5, n)
    loads = random.uniform(0.3, 0.95 if n == 2 else 0.85) * random.dirichlet(np.full(n, 2))
    columns = {"arrival_rate": loads * rates, "service_rate": rates}
    columns["holding_cost"] = 10 ** random.uniform(-1.5, 1.5, n)
    columns["setup_cost"] = 10 ** random.uniform(-0.5, 2.5, n)
    return load_problem({"queue": [{key: column[k] for key, column in columns.items()} for k in range(n)]})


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
        problems = {k: basic_problem(k) for k in range(options.problems)}
    found = 0
    for number, problem in problems.items():
        for name, states in unusual_states(solve(problem, 1e-3 if options.examples else 1e-5)).items():
            if states:
                found += 1
                print(f"{number} {name} in {len(states)} states, such as {min(states, key=lambda each: sum(each[0]))}")
    print(f"{found} found in {len(problems)} problems.")


if __name__ == "__main__":
    main()
