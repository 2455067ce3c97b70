"""Training an agent on one problem. Read the modules in this order.

- `api`: `train`, which checks its arguments and prepares a run.
- `trainer`: the run. It chooses a start, learns in stages, and picks the agent to keep.
- `learner`, `learners`, `stock`: what the trainer needs of an algorithm, our own PPO, and Stable-Baselines3's models.
- `rollouts`, `exploration`, `advantage`, `ppo`, `network`: the parts of our PPO, in the order of one update.
- `imitation`, `evaluation`, `checkpoints`: copying a teacher, measuring an agent, and resuming a run.
"""
