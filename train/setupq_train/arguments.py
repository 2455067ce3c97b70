"""Arguments that several commands read alike."""

from setupq_env import Problem, ProblemError
from setupq_env.files.cells import Names
from setupq_env.messages import quoted, suggestion


def find_queue(problem: Problem, given: str) -> int:
    """The index of a queue that is given by its name, or else by its number from 1."""
    if given in problem.names:
        return problem.names.index(given)
    if given in map(str, range(1, problem.n_queues + 1)):
        return int(given) - 1
    if (index := Names(problem.names).find(given)) is not None:  # in another case or spacing
        return index
    raise ProblemError(
        f"there is no queue {quoted(given)}.{suggestion(given, problem.names)} "
        f"Give a queue's name, such as {quoted(problem.names[0])}, or its number from 1 to {problem.n_queues}."
    )
