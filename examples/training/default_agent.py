"""Train the default agent, save it, load it, and compare it with the heuristic on the same jobs.

python default_agent.py [STEPS]
"""

import sys

from setupq_agents import load, train
from setupq_baselines import PaperHeuristic
from setupq_env import evaluate

PROBLEM = "paper-25"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else None

train(PROBLEM, seed=0, out="runs/default", steps=steps)
agent = evaluate(PROBLEM, load("runs/default"), seed=1)
heuristic = evaluate(PROBLEM, PaperHeuristic(PROBLEM), seed=1)
saving = heuristic.difference(agent)
print(f"cost {agent.cost:.2f} ± {agent.ci:.2f}, which saves {saving.value:.2f} ± {saving.ci:.2f} on the heuristic")
