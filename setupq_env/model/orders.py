"""A plant's real orders, as a replay takes them."""

from dataclasses import dataclass

from setupq_env.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Orders:
    """A history of orders on one machine. Get one from `load_orders`.

    Each array has an entry for each order, in order of arrival. Times are in the problem's unit of working time.

    - `kinds`: the index of the order's queue.
    - `arrived`: when it could first have been started.
    - `run_times`: how long the machine took for it, with its repairs and without its changeover.
    - `started`, `finished`, `due`: as recorded, or NaN where they were not given.
    - `weeks`: the number of the calendar week in which it arrived. It is None unless every order has one.
    """

    kinds: Ints
    arrived: Floats
    run_times: Floats
    started: Floats
    finished: Floats
    due: Floats
    weeks: Ints | None = None

    def __len__(self) -> int:
        return len(self.kinds)
