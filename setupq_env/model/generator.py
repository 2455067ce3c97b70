"""The random env's default problems: `random_problem`'s family, drawn by a kernel into arrays of a fixed shape.

The load is from 0.3 to 0.85 and batches are of a few jobs, so that an episode holds many rounds. The draws come from
our own streams, so none of these problems is one that `random_problem` gives for any seed.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from setupq_env.arrays import Floats, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.kernels.streams import Stream, normal, uniform
from setupq_env.model.distributions import DISTRIBUTIONS
from setupq_env.model.figures import Figures
from setupq_env.model.fluid import add_fluid_weights
from setupq_env.model.paths import short_round
from setupq_env.model.problem import Problem
from setupq_env.model.random_problems import CHANGEOVERS, SERVICES
from setupq_env.model.routes import surely_all_open
from setupq_env.model.scales import add_scales
from setupq_env.model.schema import Document, build_problem

SAMPLES = 20  # of each queue whose service times are measured
_BATCH_JOBS = 14  # a problem's batches average at most this
_CODES = np.array([list(DISTRIBUTIONS).index(name) for name in SERVICES])
EXPONENTIAL, DETERMINISTIC, GAMMA, LOGNORMAL, UNIFORM, EMPIRICAL = _CODES.tolist()
_COSTS, _TIMES, _FROM_TO_COSTS, _FROM_TO_TIMES, _FROM_TO_BOTH = range(len(CHANGEOVERS))
_KIND_EDGES = np.cumsum(list(CHANGEOVERS.values()))[:-1]
_SHORT_SWITCHES = np.array([0, 0.1, 0.3, 0.5])
_COSTS_BESIDE_TIMES = np.array([0, 0.1, 1, 1])


class Choices(Record):
    stream: Stream
    cost_table: int  # 1 if the costs are given from and to
    time_table: int


class QueueDraft(Record):
    """What a queue has besides its `QueueFigures`."""

    service: int  # its distribution's place in DISTRIBUTIONS
    service_scv: float
    samples: Annotated[Floats, SAMPLES]
    setup_cost: float  # before a from-to table's pattern is applied
    setup_time: float


class Draft(NamedTuple):
    """Room for one drawn problem."""

    figures: Figures
    choices: Choices
    queues: Records  # QueueDraft
    places: Floats  # this and the next are room to work in
    ranks: Ints

    @classmethod
    def blank(cls, n: int) -> "Draft":
        choices = np.zeros(1, Choices.dtype)[0]
        return cls(Figures.blank(n), choices, np.zeros(n, QueueDraft.dtype), np.zeros(n), np.zeros(n, np.int64))


@kernel()
def _uniform(choices: Choices, low: float, high: float) -> float:
    choices.stream, fraction = uniform(choices.stream)
    return low + (high - low) * fraction


@kernel()
def _between(choices: Choices, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return low * (high / low) ** _uniform(choices, 0.0, 1.0)


@kernel()
def _below(choices: Choices, count: int) -> int:
    choices.stream, fraction = uniform(choices.stream)
    return int(fraction * count)


@kernel()
def _apart(choices: Choices, ratio: float, n: int, out: Floats) -> float:
    """Fill in n figures whose largest is `ratio` times the smallest. Returns their sum."""
    lowest = 1.0
    highest = total = 0.0
    for k in range(n):
        out[k] = _uniform(choices, 0.0, 1.0)
        lowest = min(lowest, out[k])
        highest = max(highest, out[k])
    for k in range(n):
        out[k] = ratio ** ((out[k] - lowest) / max(highest - lowest, 1e-300) - 0.5)
        total += out[k]
    return total


@kernel()
def _draw_rates(choices: Choices, queues: Records, n: int, load: float, places: Floats) -> None:
    total = _apart(choices, _between(choices, 1.0, 30.0), n, places)
    for k in range(n):
        queues[k].load = load * places[k] / total
    unit = _between(choices, 0.03, 30.0)
    _apart(choices, _between(choices, 1.0, 20.0), n, places)
    for k in range(n):
        queues[k].service_rate = unit * places[k]
        queues[k].arrival_rate = queues[k].load * queues[k].service_rate
    unit = _between(choices, 0.03, 30.0)
    _apart(choices, 1000 ** _uniform(choices, 0.0, 1.0) ** 2, n, places)
    for k in range(n):
        queues[k].holding_cost = unit * places[k]


@kernel()
def _draw_service(choices: Choices, drawn: QueueDraft, mean: float) -> None:
    """The spread of a queue's service times, given their distribution."""
    if drawn.service == EMPIRICAL:
        sigma = _uniform(choices, 0.2, 1.0)
        total = squares = 0.0
        for k in range(SAMPLES):
            choices.stream, z = normal(choices.stream)
            drawn.samples[k] = math.exp(sigma * z)
            total += drawn.samples[k]
        for k in range(SAMPLES):
            drawn.samples[k] *= mean * SAMPLES / total
            squares += (drawn.samples[k] / mean - 1) ** 2
        drawn.service_scv = squares / SAMPLES
    elif drawn.service == EXPONENTIAL:
        drawn.service_scv = 1.0
    elif drawn.service == DETERMINISTIC:
        drawn.service_scv = 0.0
    else:
        drawn.service_scv = _between(choices, 0.05, 1 / 3 if drawn.service == UNIFORM else 4.0)


@kernel()
def _draw_setups(choices: Choices, queues: Records, drawn: Records, n: int, load: float, timed: bool) -> None:
    """Each queue's usual set-up. The costs lie between those that give like batches and those that are alike."""
    batch = _between(choices, 0.7, 7.0)
    log_unit_cost = log_arrival_rate = 0.0
    for k in range(n):
        queue = queues[k]
        drawn[k].setup_cost = queue.holding_cost / (queue.arrival_rate * (1 - queue.load))  # for a batch of 1
        log_unit_cost += math.log(drawn[k].setup_cost) / n
        log_arrival_rate += math.log(queue.arrival_rate) / n
    likeness = _uniform(choices, 0.0, 1.0)
    cost_scale = batch**2 * (_COSTS_BESIDE_TIMES[_below(choices, 4)] if timed else 1.0)
    time_scale = timed * batch * _between(choices, 0.1, 1.0) * (1 - load) / (n * math.exp(log_arrival_rate))
    untimed_share = 0.3 if _uniform(choices, 0.0, 1.0) < 0.25 else 0.0
    random_times = timed and _uniform(choices, 0.0, 1.0) < 0.5
    for k in range(n):
        cost = math.exp((1 - likeness) * math.log(drawn[k].setup_cost) + likeness * log_unit_cost)
        drawn[k].setup_cost = cost_scale * cost * _between(choices, 0.3, 3.0)
        drawn[k].setup_time = time_scale * _between(choices, 0.3, 3.0) * (_uniform(choices, 0.0, 1.0) > untimed_share)
        queues[k].time_scv = _uniform(choices, 0.05, 1.0) * random_times


@kernel()
def _draw_tables(choices: Choices, drawn: Records, n: int, ranks: Ints, costs: Floats, times: Floats) -> None:
    """Each switch's cost and time. A table has families of parts, or is easy one way only, or is scattered."""
    for k in range(n):
        other = _below(choices, k + 1)
        ranks[k] = ranks[other]
        ranks[other] = k
    shape = _below(choices, 3)
    short = _SHORT_SWITCHES[_below(choices, 4)]
    families = 2 + _below(choices, 1 + int(math.sqrt(n)) // 2)
    for origin in range(n):
        for k in range(n):
            if shape == 0:
                factor = short if ranks[origin] % families == ranks[k] % families else 1.3
            elif shape == 1:
                factor = short if ranks[k] > ranks[origin] else 1.6
            else:
                factor = _between(choices, 0.1, 5.0)
            costs[origin, k] = drawn[k].setup_cost * (factor if choices.cost_table else 1.0) * (origin != k)
            times[origin, k] = drawn[k].setup_time * (factor if choices.time_table else 1.0) * (origin != k)


@kernel()
def _add_totals(draft: Draft) -> None:
    """Fill in the rest of what `figures_of` takes from a `Problem`."""
    totals, queues, _, times = draft.figures
    n = totals.n_queues
    totals.load = totals.arrival_rate = totals.cost_growth = totals.longest_times = 0.0
    squares = 0.0
    for k in range(n):
        queue = queues[k]
        queue.load = queue.arrival_rate / queue.service_rate
        queue.second_moment = (1 + draft.queues[k].service_scv) / queue.service_rate**2
        queue.priority = queue.holding_cost * queue.service_rate
        queue.longest_time = 0.0 if draft.choices.time_table else draft.queues[k].setup_time
        for origin in range(n):
            queue.longest_time = max(queue.longest_time, times[origin, k])
        totals.load += queue.load
        totals.arrival_rate += queue.arrival_rate
        totals.cost_growth += queue.holding_cost * queue.arrival_rate
        totals.longest_times += queue.longest_time
        squares += queue.arrival_rate * queue.second_moment
    totals.mean_work = squares / (2 * (1 - totals.load))
    totals.from_to = draft.choices.cost_table > 0 or (draft.choices.time_table > 0 and totals.longest_times > 0)
    totals.round_time = totals.longest_times
    if draft.choices.time_table:
        totals.round_time = min(totals.round_time, short_round(times, n, draft.ranks))


@kernel()
def generate(draft: Draft, stream: Stream) -> None:
    """Draw the problem that this stream fixes, with its scales. It has no closed switch."""
    figures, choices, drawn, places, ranks = draft
    totals, queues, costs, times = figures
    choices.stream = stream
    fewest = min(2, len(queues))
    n = totals.n_queues = fewest + _below(choices, len(queues) + 1 - fewest)
    while True:
        kind = 0
        place = _uniform(choices, 0.0, 1.0)
        for edge in _KIND_EDGES:
            kind += place > edge
        timed = kind != _COSTS and kind != _FROM_TO_COSTS
        choices.cost_table = kind in (_FROM_TO_COSTS, _FROM_TO_BOTH)
        choices.time_table = kind in (_FROM_TO_TIMES, _FROM_TO_BOTH)
        totals.preemptive = not timed and _uniform(choices, 0.0, 1.0) < 0.25
        all_exponential = totals.preemptive > 0 or _uniform(choices, 0.0, 1.0) < 0.3

        load = _uniform(choices, 0.3, 0.85)
        _draw_rates(choices, queues, n, load, places)
        for k in range(n):
            drawn[k].service = EXPONENTIAL if all_exponential else _CODES[_below(choices, len(_CODES))]
            _draw_service(choices, drawn[k], 1 / queues[k].service_rate)
        _draw_setups(choices, queues, drawn, n, load, timed)
        _draw_tables(choices, drawn, n, ranks, costs, times)
        _add_totals(draft)
        add_scales(figures)

        batches = 0.0
        for k in range(n):
            batches += queues[k].batch
        if batches <= _BATCH_JOBS * n and surely_all_open(figures):
            add_fluid_weights(figures)
            return


def drawn_problem(max_queues: int, stream: Stream) -> Problem:
    """What `generate` draws from this stream, as a `Problem`."""
    draft: Any = Draft.blank(max_queues)
    generate(draft, stream)
    totals, figures, costs, times = draft.figures
    n = totals["n_queues"]
    queues = []
    for own, drawn in zip(figures[:n], draft.queues[:n], strict=True):
        queue = {"arrival_rate": own["arrival_rate"], "holding_cost": own["holding_cost"]}
        queue["setup_time_scv"] = own["time_scv"]
        if drawn["service"] == EMPIRICAL:
            queue["service_samples"] = drawn["samples"].tolist()
        else:
            queue["service"] = list(DISTRIBUTIONS)[drawn["service"]]
            queue["service_rate"] = own["service_rate"]
            queue["service_scv"] = drawn["service_scv"]
        queues.append(queue)

    document = {"preemptive": bool(totals["preemptive"]), "queue": queues}
    for noun, table in (("cost", costs), ("time", times)):
        if draft.choices[f"{noun}_table"]:
            document[f"setup_{noun}s"] = table[:n, :n]
        else:
            for queue, figure in zip(queues, draft.queues[f"setup_{noun}"][:n], strict=True):
                queue[f"setup_{noun}"] = figure
    return build_problem(Document(document), lambda name: ())
