"""The training of `make demo` with several seeds, and the README's picture of it: `python -m benchmarks.demo`."""

from pathlib import Path

from setupq_agents import Agent, train
from setupq_baselines import regret, stored_optimum
from setupq_env.files.storage import write_atomically
from setupq_train.output import plotting
from setupq_train.output.learning import learning_words
from setupq_train.policies import BLUE
from setupq_train.report.curves import curve_views, draw_curve

PROBLEM = "paper-9"
SEEDS = 5
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "learning.png"


@plotting.style()
def draw(agents: list[Agent]) -> None:
    """The first agent is the demo's own, and the others are drawn faintly."""
    figure = plotting.new_figure(9.6, 3.3)
    for axes, view in zip(figure.subplots(1, 2), curve_views(agents[0]), strict=True):
        for agent in agents[1:]:
            steps = [point.steps for point in agent.curve]
            # Each seed is measured on its own jobs, so its costs are scaled to make the heuristic's agree.
            scale = agents[0].curve[0].baselines["heuristic"] / agent.curve[0].baselines["heuristic"]
            axes.plot(steps, [scale * point.cost for point in agent.curve], color=BLUE, alpha=0.3, linewidth=0.8)
        draw_curve(axes, agents[0], BLUE, view)
    write_atomically(PICTURE, plotting.to_png(figure, dpi=120))


def main() -> None:
    agents = []
    for seed in range(SEEDS):
        # A stored optimum is only a number, so it plays no part in choosing the checkpoint.
        agent = train(PROBLEM, seed, algo="model-free", optimum=stored_optimum(PROBLEM), tuned=None)
        result = regret(PROBLEM, agent, jobs=1_000_000)
        print(f"Seed {seed}: {result.gap:.2%} ± {result.ci:.2%} above the optimum. {learning_words(agent)}", flush=True)
        agents.append(agent)
    draw(agents)


if __name__ == "__main__":
    main()
