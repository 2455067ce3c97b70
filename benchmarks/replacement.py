"""What the shaped env's replacement of actions costs the optimal policy: python -m benchmarks.replacement"""

import gymnasium as gym

from benchmarks.agents_problems import EXTENSIONS
from benchmarks.timing import print_table, require
from setupq_baselines import evaluate_exactly, solve
from setupq_env import as_policy

TOLERANCE = 2e-4


def main() -> None:
    rows = []
    for name, problem in ({f"paper-{number}": f"paper-{number}" for number in range(1, 41)} | EXTENSIONS).items():
        solution = solve(problem, TOLERANCE)
        guarded = as_policy(solution.policy, gym.make("SetupQueuesShaped-v0", problem=problem))
        exact = evaluate_exactly(problem, guarded, TOLERANCE)
        require(solution.converged and exact.converged, f"{name} was not solved: {solution.reason or exact.reason}")
        rows.append((exact.cost / solution.cost - 1, exact.upper / solution.lower - 1, name))
    worst = [(name, f"{excess:.4%}", f"{most:.4%}") for excess, most, name in sorted(rows, reverse=True)[:5]]
    print_table(f"The five that lose most, of {len(rows)}", ("Problem", "Extra cost", "At most"), worst)


if __name__ == "__main__":
    main()
