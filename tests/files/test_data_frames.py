"""Tables with labels in a dict. The queues are not in alphabetical order, and the table is not symmetric."""

import numpy as np
import pandas as pd
import pytest

from setupq_env import load_problem
from setupq_env.errors import ProblemError

NAMES = ["white", "red", "black"]
COSTS = [[0, 5, 2], [10, 0, 7], [20, 15, 0]]
QUEUES = [{"name": name, "arrival_rate": 1, "service_rate": 5, "holding_cost": 2} for name in NAMES]
FRAME = pd.DataFrame(COSTS, index=NAMES, columns=NAMES)
PAIRS = pd.DataFrame([(a, b, FRAME.loc[a, b]) for a in NAMES for b in NAMES if a != b], columns=["from", "to", "cost"])
SORTED = FRAME.sort_index().sort_index(axis=1)


def costs(table):
    return load_problem({"setup_costs": table, "queue": QUEUES}).setup_matrix.tolist()


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        SORTED,
        FRAME.sort_index(),
        SORTED.rename(index=str.upper),
        SORTED.assign(blue=1.0),
        SORTED + np.eye(3),
        PAIRS.pivot(index="from", columns="to", values="cost"),
        PAIRS.pivot(index="to", columns="from", values="cost"),
        PAIRS.pivot(index="from", columns="to", values="cost").convert_dtypes(),
        pd.DataFrame(COSTS),
        pd.DataFrame(COSTS, columns=NAMES),
        [SORTED.loc[name] for name in NAMES],
        [row for _, row in SORTED.iterrows()],
        SORTED.apply(lambda row: row[NAMES].tolist(), axis=1),
    ],
    ids=range(14),
)
def test_labels_are_matched_to_the_queues(table):
    assert costs(table) == COSTS


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FRAME.rename(columns={"red": "rred"}), "no column is labelled 'red'. Did you mean 'rred'"),
        (FRAME.rename(index={"red": "white"}), "two rows for 'white'"),
        (SORTED.reset_index(drop=True), "the rows of setup_costs have no labels"),
        (FRAME.reset_index(), "set_index"),
        (pd.DataFrame(COSTS).iloc[::-1], "no row is labelled 'white'"),
        (FRAME.replace(7, np.nan), "no figure in the row 'red' and the column 'black'"),
        (PAIRS, "no column is labelled 'white'"),
        (FRAME.to_dict(), "does not show whether its outer keys"),
    ],
    ids=range(8),
)
def test_labels_that_leave_a_doubt_are_refused(table, words):
    with pytest.raises(ProblemError, match=words):
        costs(table)


def test_the_users_frame_is_left_as_it_was():
    table = (FRAME + np.eye(3)).astype(object)
    costs(table)
    assert table.loc["red", "red"] == 1


def test_a_frame_of_queues():
    queues = [queue | {"setup_cost": 3} for queue in QUEUES]
    queues[1]["setup_time"] = 0.5
    frame = pd.DataFrame(queues)
    expected = load_problem({"queue": queues})
    assert load_problem({"queue": frame}) == expected
    assert load_problem({"queue": frame.set_index("name")}) == expected
