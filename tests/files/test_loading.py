"""Problems given as names and dicts: what is understood, and what is refused."""

import copy
import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from setupq_env.errors import ProblemError
from setupq_env.files.loading import load_problem
from setupq_env.model.examples import example_rows
from setupq_env.model.problem import MAX_QUEUES
from setupq_env.model.schema import MAX_SAMPLES

GREY = {"name": "grey", "arrival_rate": 0.22, "service_rate": 0.56, "holding_cost": 4, "setup_cost": 500}
BLUE = {"name": "blue", "arrival_rate": 0.2, "service_rate": 0.8, "holding_cost": 1, "setup_cost": 20}


def with_blue(**changes):
    return {"queue": [GREY, BLUE | changes]}


def with_matrix(matrix):
    return {"setup_costs": matrix, "queue": [GREY | {"setup_cost": None}, BLUE | {"setup_cost": None}]}


def refusal(source):
    with pytest.raises(ProblemError) as error:
        load_problem(source)
    assert str(error.value).isprintable()
    return str(error.value)


def test_every_example_loads_and_survives_a_round_trip():
    assert list(example_rows()) == [f"paper-{k}" for k in range(1, 93)] + [f"large-{k}" for k in range(1, 7)]
    for name in example_rows():
        problem = load_problem(name)
        assert load_problem(problem.to_dict()) == problem
        assert load_problem(problem) is problem


def test_a_problem_is_a_value():
    problem = load_problem(with_blue(service_rate=None, service_samples=[1, 2]))
    assert len({problem, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)}) == 1
    assert problem != load_problem(with_blue())
    problem.arrival_rates[0] = 9
    assert problem.arrival_rates[0] == 0.22
    with pytest.raises(ValueError, match="frozen"):
        problem.preemptive = True


@pytest.mark.parametrize(
    ("changes", "second_moment"),
    [
        ({}, 2 * 2**2),
        ({"service": "deterministic"}, 2**2),
        ({"service": "Gamma", "service_scv": 0.25}, 2**2 + 1),
        ({"service": "lognormal", "service_scv": 4}, 2**2 + 16),
        ({"service": "uniform", "service_scv": 1 / 3}, 4**2 / 3),  # on [0, 4]
        ({"service": "empirical", "mean_service_time": None, "service_samples": [1, 1, 4]}, (1 + 1 + 16) / 3),
        ({"mean_service_time": None, "service_samples": [2]}, 2**2),
    ],
)
def test_service_moments(changes, second_moment):
    problem = load_problem(with_blue(**{"service_rate": None, "mean_service_time": 2} | changes))
    assert problem.service_rates[1] == 0.5
    assert problem.service_second_moments[1] == pytest.approx(second_moment)
    assert load_problem(problem.to_dict()) == problem


def test_setup_matrix_is_from_row_to_column():
    assert load_problem(with_blue()).setup_matrix.tolist() == [[0, 20], [500, 0]]
    assert load_problem(with_matrix([[0, 40], [25, 0]])).setup_matrix.tolist() == [[0, 40], [25, 0]]


def test_numpy_values():
    plain = with_matrix([[0, 40], [25, 0]])
    plain["queue"][1] |= {"service_rate": None, "service_samples": [1, 2], "arrival_rate": 0.25, "setup_time": 0.5}
    fancy = copy.deepcopy(plain) | {"setup_costs": np.array([[0, 40], [25, 0]]), "preemptive": np.False_}
    fancy["format_version"] = np.int8(1)
    fancy["queue"][1] |= {"name": np.str_("blue"), "service_samples": np.arange(1, 3), "holding_cost": np.array(1)}
    fancy["queue"][1] |= {"arrival_rate": np.float32(0.25), "setup_time": Fraction(1, 2)}
    assert repr(load_problem(fancy).to_dict()) == repr(load_problem(plain).to_dict())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"arrival_rate": -0.1}, "arrival_rate is -0.1. It cannot be negative"),
        ({"arrival_rate": float("nan")}, "arrival_rate is nan"),
        ({"setup_cost": float("inf")}, "setup_cost is inf"),
        ({"holding_cost": 0}, "holding_cost is 0. It must be positive"),
        ({"service_rate": 0}, "service_rate is 0"),
        ({"holding_cost": True}, "holding_cost is true"),
        ({"holding_cost": np.True_}, "holding_cost is true"),
        ({"holding_cost": "1"}, "without quotes"),
        ({"holding_cost": [1]}, "holding_cost is a list"),
        ({"holding_cost": 1j}, "Give a number"),
        ({"setup_time": np.timedelta64(5, "m")}, "Give a number"),
        ({"holding_cost": 1e300}, "too extreme"),
        ({"holding_cost": 10**5000}, "over 30 digits"),
        ({"service_rate": None, "mean_service_time": 1e-320}, "too extreme"),
        ({"holding_cost": None}, "holding_cost is missing"),
        ({"setup_cost": None}, "setup_cost is missing"),
        ({"service_rate": None}, "service_rate is missing"),
        ({"mean_service_time": 1.25}, "both service_rate and mean_service_time"),
        ({"setup_tme": 1}, "Did you mean 'setup_time'?"),
        ({"preemptive": True}, "Move it to the top"),
        ({"service": "gama"}, "Did you mean 'gamma'?"),
        ({"service": "gamma"}, "service_scv is missing"),
        ({"service": "gamma", "service_scv": 0}, "deterministic"),
        ({"service": "gamma", "service_scv": 1e6}, "the limit is 1000"),
        ({"service": "uniform", "service_scv": 0.34}, "at most 1/3"),
        ({"service_scv": 0.5}, "for exponential service it is always 1"),
        ({"service": "empirical"}, "service_samples is missing"),
        ({"service": "gamma", "service_samples": [1]}, "Set service to empirical"),
        ({"service_samples": [1]}, "follows from service_samples"),
        ({"service_rate": None, "service_samples": []}, "service_samples is empty"),
        ({"service_rate": None, "service_samples": [1, 0]}, "time 2 of service_samples is 0"),
        ({"service_rate": None, "service_samples": np.ones(MAX_SAMPLES + 1)}, "too many service_samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_queue_is_named_with_its_key(changes, words):
    message = refusal(with_blue(**changes))
    assert "queue 2 ('blue')" in message
    assert words in message


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (with_blue(arrival_rate=0.8), "overloaded"),
        ({"queue": [BLUE | {"name": k, "arrival_rate": k / 100} for k in (1, 29, 50)]}, "overloaded"),
        ({"queue": [GREY | {"arrival_rate": 0}]}, "every arrival_rate is 0"),
        (with_blue(name=" grey"), "duplicate name, 'grey'"),
        ({"queue": [GREY | {"name": "é"}, BLUE | {"name": "e\u0301"}]}, "duplicate name"),
        (with_blue(name="\x1b[2Jblue"), r"'\x1b[2Jblue' holds a control character"),
        (with_blue(name="b" * 201), "too long"),
        (with_blue(**{"\x1b]0;x\a": 1}), r"unknown key '\x1b]0;x\x07'"),
        (with_matrix([[0, 1]]), "1 row(s) for 2 queue(s)"),
        (with_matrix([[0, 1], [1]]), "from 'blue' has 1 cost(s)"),
        (with_matrix([0, 1]), "Give a list"),
        (with_matrix([[0, -1], [1, 0]]), "from 'grey' to 'blue' is -1"),
        (with_matrix([[0, 1], [1, 2]]), "diagonal"),
        (with_blue() | {"setup_costs": [[0, 1], [1, 0]]}, "as well as"),
        (with_blue(setup_time=1) | {"preemptive": True}, "'blue' has a setup_time"),
        (with_blue(service="deterministic") | {"preemptive": True}, "'blue' has deterministic service"),
        (with_blue() | {"preemptive": "false"}, "true or false"),
        (with_blue() | {"format_version": 4, "new_key": 1}, "Upgrade setupq"),
        (with_blue() | {"format_version": True}, "format_version is true"),
        (with_blue() | {"setup_time": 1}, "outside any queue"),
        ({"queues": [GREY]}, "Did you mean 'queue'?"),
        ({"queue": GREY}, "[[queue]]"),
        ({}, "no queue"),
        ({"queue": [GREY] * (MAX_QUEUES + 1)}, "too many queues"),
        ("paper25", "Did you mean 'paper-25'?"),
        ("paper-93", "paper-1 to paper-92 and large-1 to large-6"),
        ("", "no example or file"),
        ("a\0.toml", "no file can have this name"),
        (25, "Give an example's name"),
    ],
    ids=lambda value: value.replace("\0", "") if isinstance(value, str) else "",
)
def test_a_bad_problem_is_refused(source, words):
    assert words in refusal(source)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_edge_cases_that_are_valid(unit):
    busy = {"arrival_rate": 0.99 * unit, "service_rate": unit, "holding_cost": 1, "setup_cost": 0}
    assert load_problem({"queue": [busy]}).load == pytest.approx(0.99)
    problem = load_problem({"queue": [busy | {"arrival_rate": 0, "notes": "spare"}, busy], "notes": "two"})
    assert problem.names == ("queue 1", "queue 2")
    assert problem.loads == pytest.approx([0, 0.99])


@pytest.mark.slow
def test_openpyxl_is_loaded_only_for_workbooks():
    code = "import sys, setupq_env.files.loading, setupq_env.files.starter; sys.exit('openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
