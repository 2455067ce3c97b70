"""What a problem can have beyond the paper's basic model, and the check that a consumer of the model handles it.

The solver, the bound, the shaped reward, the guard and the network each list the features that they handle. A new
feature is on none of these lists, so each of them refuses it until someone has taught it that feature.
"""

from collections.abc import Collection
from enum import Enum

from setupq_env.errors import SetupqError
from setupq_env.model.problem import Problem


class Feature(Enum):
    """Each value is the feature's name in a message."""

    GENERAL_SERVICE = "service times that are not exponential"
    PREEMPTION = "preemption"
    SETUP_TIMES = "set-up times"
    RANDOM_SETUP_TIMES = "random set-up times"
    FROM_TO = "from-to tables"
    NEVER = "changeovers marked never"
    BREAKDOWNS = "breakdowns"


def features_of(problem: Problem) -> set[Feature]:
    changeovers = problem.changeovers
    present = {
        Feature.GENERAL_SERVICE: any(queue.service != "exponential" for queue in problem.queues),
        Feature.PREEMPTION: problem.preemptive,
        Feature.SETUP_TIMES: changeovers.timed,
        Feature.RANDOM_SETUP_TIMES: (changeovers.time_scvs * changeovers.longest_times).any(),
        Feature.FROM_TO: changeovers.from_to,
        Feature.NEVER: changeovers.never.any(),
        Feature.BREAKDOWNS: problem.mean_time_between_failures is not None,
    }
    return {feature for feature in Feature if present[feature]}


def require_handled(problem: Problem, consumer: str, handled: Collection[Feature]) -> None:
    """Refuse a problem with a feature that this consumer, such as "the solver", would get wrong."""
    missing = sorted(feature.value for feature in features_of(problem).difference(handled))
    if missing:
        raise SetupqError(
            f"This problem has {' and '.join(missing)}, which {consumer} does not handle. "
            "Leave that out of the problem, or compare the rules on it with evaluate."
        )
