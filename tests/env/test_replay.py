"""Replays of real orders, against a plain simulator written here and against cases worked by hand."""

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_baselines import CMu, Exhaustive, Fifo, PaperHeuristic
from setupq_env import IDLE, SWITCH, Orders, SetupqError, kernel, load_problem, replay

TIMES = [[0, 0.5, 1.5], [0.25, 0, 0], [2, 0.75, 0]]
COSTS = [[0, 3, 8], [1, 0, 2], [9, 4, 0]]
PROBLEM = make_problem([0.1] * 3, [1] * 3, [3, 2, 1], COSTS, setup_times=TIMES, setup_time_scv=2, promised_time=9)


def orders_of(kinds, arrived, run_times, **recorded):
    columns = {name: np.full(len(kinds), np.nan) for name in ("started", "finished", "due")}
    columns |= {name: np.array(values, float) for name, values in recorded.items()}
    return Orders(np.array(kinds), np.array(arrived, float), np.array(run_times, float), **columns)


def released_in_batches(seed, count=400):
    random = np.random.default_rng(seed)
    arrived = 1000 + 12 * np.floor(np.cumsum(random.exponential(2.5, count)) / 12)
    return random.integers(3, size=count), arrived, random.lognormal(-0.3, 0.7, count)


def simulate(kinds, arrived, run_times, choose):
    """`choose(waiting orders, position)` names the order to head for. It is asked again after each changeover."""
    clock, position, finished, setups = arrived[0], kinds[0], {}, []
    while len(finished) < len(kinds):
        left = [order for order in range(len(kinds)) if order not in finished]
        waiting = [order for order in left if arrived[order] <= clock]
        order = choose(waiting, position) if waiting else None
        if order is None:
            clock = min(arrived[each] for each in left if arrived[each] > clock)
            continue
        if kinds[order] != position:
            setups.append(COSTS[position][kinds[order]])
            time, position = TIMES[position][kinds[order]], kinds[order]
            if time:
                clock += time
                continue
        finished[order] = clock = clock + run_times[order]
    return np.array([finished[order] for order in range(len(kinds))]), setups


def assert_matches(result, kinds, arrived, finished, setups):
    assert result.finished == pytest.approx(finished, rel=1e-12)
    assert result.total_cost == pytest.approx(np.array([3, 2, 1])[kinds] @ (finished - arrived) + sum(setups))
    assert result.costs.sum() == pytest.approx(result.total_cost)
    assert result.mean_time_in_system == pytest.approx(np.mean(finished - arrived))
    assert (result.changeovers, result.late_share) == (len(setups), np.mean(finished - arrived > 9))


@pytest.mark.parametrize("seed", range(2))
def test_fifo_and_cmu_match_a_plain_simulator_even_when_orders_arrive_together(seed):
    kinds, arrived, run_times = history = released_in_batches(seed)
    rules = {Fifo: lambda waiting, _: waiting[0], CMu: lambda waiting, _: min(waiting, key=kinds.__getitem__)}
    for rule, choose in rules.items():
        result = replay(PROBLEM, orders_of(*history), rule(PROBLEM))
        assert_matches(result, kinds, arrived, *simulate(*history, choose))
        assert result.finished - result.started == pytest.approx(run_times)


def test_the_recorded_sequence_is_replayed_without_its_pauses():
    kinds, arrived, run_times = history = released_in_batches(5)
    sequence = np.argsort(arrived + np.random.default_rng(0).uniform(0, 30, len(kinds))).tolist()
    started = np.empty(len(kinds))
    started[sequence] = arrived[-1] + 100 * np.arange(len(kinds))
    orders = orders_of(*history, started=started, finished=started + run_times + 1)

    def next_in_sequence(waiting, _):
        while sequence[0] in seen and sequence[0] not in waiting:
            sequence.pop(0)
        seen.update(waiting)
        return sequence[0] if sequence[0] in waiting else None

    seen = set()
    finished, setups = simulate(*history, next_in_sequence)
    assert_matches(replay(PROBLEM, orders, "sequence"), kinds, arrived, finished, setups)
    assert_matches(replay(PROBLEM, orders, "recorded"), kinds, arrived, orders.finished, setups)


@pytest.mark.parametrize("rule", [PaperHeuristic, Exhaustive, Fifo])
def test_a_policy_in_python_gives_what_its_kernel_does(rule):
    class InPython(rule):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    orders = orders_of(*released_in_batches(1, 60))
    assert replay(PROBLEM, orders, InPython(PROBLEM)).to_dict() == replay(PROBLEM, orders, rule(PROBLEM)).to_dict()


def test_after_the_last_arrival_the_machine_does_not_wait():
    orders = orders_of([0, 2, 1], [10, 11, 20], [1, 2, 3], due=[21, 24, np.nan])
    result = replay(PROBLEM, orders, lambda _: IDLE)
    assert result.finished.tolist() == [21, 24.5, 28.25]
    assert result.setup_times.tolist() == [0, 1.5, 0.75]
    assert result.late_share == 1 / 3


def test_the_way_round_a_switch_marked_never_is_taken_at_the_end_too():
    queues = [{"arrival_rate": 0.1, "service_rate": 1, "holding_cost": 1}] * 3
    problem = load_problem({"queue": queues, "setup_costs": [[0, 1, "never"], [2, 0, 4], [1, 1, 0]]})
    result = replay(problem, orders_of([0, 2], [0, 0], [1, 1]), Fifo(problem))
    assert (result.finished.tolist(), result.setup_cost, result.changeovers) == ([1, 2], 5, 2)


def test_an_interrupted_order_resumes_where_it_stopped():
    problem = make_problem([0.1, 0.1], [1, 1], [5, 1], 2, preemptive=True)
    result = replay(problem, orders_of([1, 0], [0, 1], [3, 0.5]), CMu(problem))
    assert (result.started.tolist(), result.finished.tolist()) == ([0, 1], [3.5, 1.5])
    assert (result.total_cost, result.late_share) == (3.5 + 5 * 0.5 + 4, None)


def test_endless_switching_is_refused():
    problem = make_problem([0.1, 0.1], [1, 1], setup_time=1e-9)
    policy = CMu(problem)
    policy.decide = kernel()(lambda lengths, position, memory, figures, table: SWITCH + 1 - position)
    with pytest.raises(SetupqError, match="round and round"):
        replay(problem, orders_of([0, 1], [0, 50], [1, 1]), policy)


@pytest.mark.parametrize(
    ("orders", "policy", "words"),
    [
        (orders_of([0], [0], [1]), "sequence", "no started or finished time"),
        (orders_of([0], [0], [1]), "fifo", "Unknown policy"),
        (orders_of([3], [0], [1]), "recorded", "load_orders"),
        ("orders.csv", "recorded", "load_orders"),
    ],
)
def test_bad_arguments_are_refused(orders, policy, words):
    with pytest.raises(SetupqError, match=words):
        replay(PROBLEM, orders, policy)
