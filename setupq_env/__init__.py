"""One machine, several queues and set-up costs: the problem, the Gymnasium environments and the evaluator.

The actions are `SERVE`, `IDLE`, and `SWITCH` + j for a switch to queue j.
"""

from gymnasium import register

from setupq_env.env import SetupQueuesEnv
from setupq_env.errors import ProblemError, SetupqError
from setupq_env.evaluation.estimates import Estimate, Evaluation
from setupq_env.evaluation.evaluator import evaluate
from setupq_env.evaluation.replays import replay
from setupq_env.evaluation.schedules import Replay
from setupq_env.evaluation.trained import as_policy
from setupq_env.files.loading import load_problem
from setupq_env.files.order_table import load_orders
from setupq_env.kernels import kernel
from setupq_env.model.orders import Orders
from setupq_env.model.problem import Problem
from setupq_env.model.random_problems import random_problem
from setupq_env.policy import CompiledPolicy
from setupq_env.random_env import SetupQueuesRandomEnv
from setupq_env.random_vector import SetupQueuesRandomVectorEnv
from setupq_env.shaped import SetupQueuesShapedEnv, SetupQueuesShapedVectorEnv
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH
from setupq_env.specs import PLAIN, RANDOM, SHAPED, STEP_LIMIT
from setupq_env.vector import SetupQueuesVectorEnv

__all__ = [
    "IDLE",
    "SERVE",
    "SWITCH",
    "CompiledPolicy",
    "Estimate",
    "Evaluation",
    "Orders",
    "Problem",
    "ProblemError",
    "Replay",
    "SetupQueuesEnv",
    "SetupQueuesRandomEnv",
    "SetupQueuesRandomVectorEnv",
    "SetupQueuesShapedEnv",
    "SetupQueuesShapedVectorEnv",
    "SetupQueuesVectorEnv",
    "SetupqError",
    "as_policy",
    "evaluate",
    "kernel",
    "load_orders",
    "load_problem",
    "random_problem",
    "replay",
]

register(
    PLAIN,
    entry_point="setupq_env:SetupQueuesEnv",
    vector_entry_point="setupq_env:SetupQueuesVectorEnv",
    max_episode_steps=STEP_LIMIT,
)
register(
    SHAPED, entry_point="setupq_env:SetupQueuesShapedEnv", vector_entry_point="setupq_env:SetupQueuesShapedVectorEnv"
)
register(
    RANDOM, entry_point="setupq_env:SetupQueuesRandomEnv", vector_entry_point="setupq_env:SetupQueuesRandomVectorEnv"
)
