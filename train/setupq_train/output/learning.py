"""An agent's learning curve in words, and as a chart for the terminal."""

from rich.table import Table

from setupq_agents import Agent
from setupq_train.output import terminal
from setupq_train.output.text import count, listed, number, percent
from setupq_train.policies import OPTIMAL, entry

CURVE_CAVEAT = "These costs are from short runs during training, so they are rougher than the final ones."
_LONGEST_BAR = 14  # so that a row with four rules fits in 80 columns


def has_learned(agent: Agent) -> bool:
    """Whether training improved on the start, and the curve has costs to show that."""
    return bool(agent.result.get("gained")) and any(point.cost is not None for point in agent.curve)


def passes(agent: Agent) -> dict[int, list[str]]:
    """The rules that the agent overtook, dearest first, by the steps from which it stayed ahead of them."""
    rules = {name: cost for name, cost in agent.curve[-1].baselines.items() if name != OPTIMAL and cost is not None}
    passed: dict[int, list[str]] = {}
    for name in sorted(rules, key=rules.__getitem__, reverse=True):
        behind = [k for k, point in enumerate(agent.curve) if point.cost is None or point.cost >= rules[name]]
        if behind and behind[-1] + 1 < len(agent.curve):
            passed.setdefault(agent.curve[behind[-1] + 1].steps, []).append(name)
    return passed


def learning_words(agent: Agent) -> str:
    """Such as "From a blank network, the agent passed the gated rule and the heuristic within 40,960 steps."

    It is empty if the agent passed no rule. A rule that beat it in the final measurement is not claimed.
    """
    beaten = {name for name, lead in agent.result["differences"].items() if lead["value"] < -lead["ci"]}
    passed = [(steps, name) for steps, names in passes(agent).items() for name in names if name in beaten]
    if not passed:
        return ""
    subject = "From a blank network, the agent" if agent.result.get("start") == "nothing" else "In training, the agent"
    rules = listed([entry(name).phrase for _, name in passed])
    return f"{subject} passed {rules} within {count(max(steps for steps, _ in passed), 'step')}."


def curve_chart(agent: Agent) -> Table:
    """A row for each point of the curve, with a bar for its distance from the optimum or from the least cost seen."""
    costs = [point.cost for point in agent.curve if point.cost is not None]
    optimum = agent.curve[-1].baselines.get(OPTIMAL)
    floor = optimum or min(costs)
    longest = max(costs) - floor
    passed = passes(agent)
    rows = []
    for point in agent.curve:
        names = ", ".join(passed.get(point.steps, []))
        if point.cost is None:
            rows.append([f"{point.steps:,}", point.status, "", "", names])
            continue
        length = round(_LONGEST_BAR * (point.cost - floor) / longest) if longest > 0 else 0
        gap = percent(point.cost / floor - 1, signed=True)
        rows.append([f"{point.steps:,}", number(point.cost), gap, "█" * length, names])
    headers = ["Steps", "Cost", "To optimum" if optimum else "To least", "", "Passes"]
    return terminal.table(headers, rows, left=(3, 4))
