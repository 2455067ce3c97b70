"""A plain simulator of one machine, which shares no code with setupq, and the log that its plant would export.

The plant works Monday to Friday from 06:00 to 22:00. Orders are released each morning. The machine fails at random
while it runs. All times are in working hours until they are written.
"""

import csv
import math
import random
from dataclasses import dataclass, field
from datetime import datetime, timedelta

HOURS = "Mon-Fri 06:00-22:00"
DAY = 16
FIRST_MORNING = datetime(2025, 1, 6, 6)
HEADER = ["Order", "Part", "Activity", "Released", "Start", "End", "Due"]


@dataclass
class Plant:
    rates: dict  # orders per working hour, by kind
    run_times: dict  # the mean and the scv of a gamma law, by kind
    setup_times: dict  # the mean, by the kinds left and entered
    setup_scv: float = 0.0
    time_between_failures: float = math.inf
    repair_time: float = 1.0  # the mean of an exponential law
    promised_time: float = 3 * DAY


@dataclass
class Order:
    number: int
    kind: str
    arrived: float
    rows: list = field(default_factory=list)  # of activity, start and end

    @property
    def started(self):
        return next(start for activity, start, _ in self.rows if activity == "Run")

    @property
    def finished(self):
        return self.rows[-1][2]


def gamma(rng, mean, scv):
    return rng.gammavariate(1 / scv, mean * scv) if scv else mean


def oldest(waiting, kind):
    return waiting[0]


def same_kind_first(waiting, kind):
    return next((order for order in waiting if order.kind == kind), waiting[0])


def simulate(plant, days, choose, seed):
    """The orders of so many working days, in the sequence in which `choose` has them done."""
    rng = random.Random(seed)
    coming = []
    clock = rng.expovariate(sum(plant.rates.values()))
    while clock < days * DAY:
        (kind,) = rng.choices(list(plant.rates), list(plant.rates.values()))
        coming.append(Order(len(coming) + 1, kind, clock // DAY * DAY))
        clock += rng.expovariate(sum(plant.rates.values()))
    coming.reverse()

    done = []
    waiting = []
    clock = 0.0
    kind = coming[-1].kind

    def spend(order, activity, hours):
        nonlocal clock
        order.rows.append((activity, clock, clock + hours))
        clock += hours

    while coming or waiting:
        if not waiting:
            clock = max(clock, coming[-1].arrived)
        while coming and coming[-1].arrived <= clock:
            waiting.append(coming.pop())
        order = choose(waiting, kind)
        waiting.remove(order)
        if order.kind != kind:
            spend(order, "Set-up", gamma(rng, plant.setup_times[kind, order.kind], plant.setup_scv))
            kind = order.kind
        left = gamma(rng, *plant.run_times[kind])
        while (until_failure := rng.expovariate(1) * plant.time_between_failures) < left:
            spend(order, "Run", until_failure)
            spend(order, "Breakdown", rng.expovariate(1 / plant.repair_time))
            left -= until_failure
        spend(order, "Run", left)
        done.append(order)
    return done


def stamp(working_hours):
    days, hours = divmod(working_hours, DAY)
    weeks, weekday = divmod(days, 5)
    return FIRST_MORNING + timedelta(weeks=weeks, days=weekday, hours=hours)


def write_log(path, plant, orders, timespec="milliseconds", activities=("Run", "Set-up", "Breakdown")):
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(HEADER)
        for order in orders:
            for activity, start, end in order.rows:
                times = (order.arrived, start, end, order.arrived + plant.promised_time)
                if activity in activities:
                    stamps = [stamp(time).isoformat(" ", timespec) for time in times]
                    writer.writerow([f"WO-{order.number:05}", order.kind, activity, *stamps])
    return path


FAMILIES = {"bracket": "steel", "hinge": "steel", "panel": "aluminium", "cover": "aluminium"}
PRESS = Plant(
    rates={"bracket": 0.30, "hinge": 0.20, "panel": 0.15, "cover": 0.08},
    run_times={"bracket": (0.6, 0.2), "hinge": (0.8, 0.3), "panel": (1.0, 0.1), "cover": (1.2, 0.5)},
    setup_times={(a, b): 0.15 if FAMILIES[a] == FAMILIES[b] else 0.6 for a in FAMILIES for b in FAMILIES if a != b},
    setup_scv=0.1,
    time_between_failures=25,
    repair_time=2,
)


def true_value(plant, figure):
    """What a fitted figure should be, or None if the plant has no such figure."""
    into = {mean for (_, entered), mean in plant.setup_times.items() if entered == figure.queue}
    return {
        "arrival_rate": plant.rates.get(figure.queue),
        "mean_service_time": plant.run_times.get(figure.queue, [None])[0],
        "service_scv": plant.run_times.get(figure.queue, [None])[-1],
        "setup_time": into.pop() if len(into) == 1 else None,
        "setup_times": plant.setup_times.get((figure.origin, figure.queue)),
        "setup_time_scv": plant.setup_scv,
        "mean_time_between_failures": plant.time_between_failures,
        "mean_repair_time": plant.repair_time,
        "repair_time_scv": 1,
    }.get(figure.key)
