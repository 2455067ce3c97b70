"""The recipe: label, teach and practise, twice over. A checkpoint after each round lets the same command resume."""

import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch
from numpy.random import Generator

from setupq_agents.pretraining.curriculum import Curriculum
from setupq_agents.pretraining.labels import write_label
from setupq_agents.pretraining.lessons import Syllabus, lesson_loss
from setupq_agents.pretraining.muon import Muon
from setupq_agents.pretraining.practice import Practice
from setupq_agents.pretraining.problems import small_problem
from setupq_agents.pretraining.solved import Solved
from setupq_agents.pretraining.teachers import Teacher, write_teacher
from setupq_agents.training.learner import restore_state, training_state
from setupq_agents.training.ppo import ActorCritic
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import read_tensors

_HELD_OUT = 20  # one drawn problem in this many only measures progress
_ACTOR_LR = 6e-4
_CRITIC_LR = 3e-3
_WEIGHT_DECAY = 0.1
_BARRIER_COEF = 0.0005
_CRITIC_FIRST = 0.06  # the share of the practice in which only the critic learns
_LESSON_WEIGHT = 5.0  # beside PPO's loss, so that practice does not undo the teaching
_FROM_RULES = 0.12  # the share of batches that come from the tuned rules, if all of them beat the network
_RACED_AGAIN = 0.2  # the chance that a rule which the network has beaten is in the next race


class Recipe(NamedTuple):
    """One cycle of labelling, teaching and practice."""

    first_round: int = 0
    problems: int = 14_000  # drawn for labelling, with those of earlier cycles
    teachers: int = 140  # large problems for which rules are tuned
    states: int = 70  # from a typical solved problem, in each round
    mutants: int = 300  # changed problems that are labelled in a round
    teaching_rounds: int = 17
    teaching_lr: float = 4e-3
    updates: int = 14_000  # in a round of teaching
    practice_rounds: int = 4
    rollouts: int = 90  # in a round of practice

    @property
    def rounds_at_end(self) -> int:
        return self.first_round + self.teaching_rounds + self.practice_rounds


# The first cycle leaves twice the gap on held-out problems that it does on its own, so the second has twice as many.
CYCLES = (
    Recipe(),
    Recipe(
        Recipe().rounds_at_end,
        problems=30_000,
        states=55,
        teaching_rounds=7,
        teaching_lr=2.5e-3,
        updates=18_000,
        rollouts=230,
    ),
)


class Build:
    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.folder = folder
        self.recipe = recipe
        torch.manual_seed(0)
        self.policy = ActorCritic()
        self.policy.optimizer.param_groups[0] |= {"weight_decay": _WEIGHT_DECAY, "decoupled_weight_decay": True}
        self.done = _rounds_done(folder)
        if self.done:
            state, _ = read_tensors(folder / "checkpoint.safetensors")
            restore_state(self.policy, self.policy.optimizer, state)

        drawn = self._drawn_problems()
        mutants = [each for each in map(Solved.read, sorted(folder.glob("labels/round-*.safetensors"))) if each]
        self.held_out = drawn[::_HELD_OUT]
        self.curriculum = Curriculum([each for place, each in enumerate(drawn) if place % _HELD_OUT], mutants)
        self.teachers = self._tuned_teachers()
        self._from_solver = Syllabus(rounds_kept=4)
        self._from_rules = Syllabus(rounds_kept=2)
        self._rules_share = 0.0
        print(f"Solved {len(drawn)} of {recipe.problems} problems. Rounds done: {self.done}.", flush=True)

    def _drawn_problems(self) -> list[Solved]:
        labels = writable_folder(self.folder / "labels")
        paths = [labels / f"{number}.safetensors" for number in range(self.recipe.problems)]
        for number, path in enumerate(paths):
            if not path.exists():
                write_label(path, *small_problem(number))
        return [each for each in map(Solved.read, paths) if each]

    @property
    def _round_in_cycle(self) -> int:
        return self.done - self.recipe.first_round

    def _mutant_paths(self) -> list[Path]:
        """There are none until the network has learnt enough for its gaps to tell, and fewer during practice."""
        count = self.recipe.mutants // (1 if self._round_in_cycle < self.recipe.teaching_rounds else 2)
        numbers = range(count if self.done >= self.recipe.teaching_rounds // 5 + 1 else 0)
        return [self.folder / "labels" / f"round-{self.done}-{number}.safetensors" for number in numbers]

    def _tuned_teachers(self) -> list[Teacher]:
        folder = writable_folder(self.folder / "teachers")
        paths = [folder / f"{number}.csv" for number in range(self.recipe.teachers)]
        for number, path in enumerate(paths):
            if not path.exists():
                write_teacher(path, number)
        return [Teacher(path, number) for number, path in enumerate(paths)]

    def _gather_lessons(self, generator: Generator) -> None:
        """The first round follows the solver's own policy, since there is no network yet."""
        actor = self.policy.actor
        states = self.recipe.states
        lessons = self.curriculum.revisit(actor, states, generator, optimal=not self.done)
        lessons += self.curriculum.search(self._mutant_paths(), actor, 2 * states, generator)
        self._from_solver.add_round(lessons)

        for teacher in self.teachers if self.done else ():
            is_due = self.done % 2 and (teacher.is_ahead or generator.random() < _RACED_AGAIN)
            if is_due or teacher.lead == math.inf:  # a run that resumes does not know the leads
                teacher.race(actor)
        ahead = [teacher for teacher in self.teachers if teacher.is_ahead]
        self._from_rules.add_round([teacher.lessons(actor, generator) for teacher in ahead])
        self._rules_share = _FROM_RULES * (len(ahead) / len(self.teachers)) ** 0.5 if self._from_rules else 0.0

    def _lesson_loss(self, generator: Generator) -> torch.Tensor:
        syllabus = self._from_rules if generator.random() < self._rules_share else self._from_solver
        return lesson_loss(self.policy.actor, syllabus.batch(generator))

    def _teach(self, generator: Generator) -> None:
        recipe = self.recipe
        actor = self.policy.actor
        muon = Muon((layer.weight for layer in (actor.embed, actor.refine, actor.first, actor.second)), _WEIGHT_DECAY)
        for update in range(recipe.updates):
            progress = (self._round_in_cycle + update / recipe.updates) / recipe.teaching_rounds
            learning_rate = recipe.teaching_lr * min(1, 50 * progress) * (1 - progress)
            self.policy.set_learning_rates(actor=learning_rate, critic=0)
            actor.zero_grad()
            self._lesson_loss(generator).backward()
            torch.nn.utils.clip_grad_norm_(actor.parameters(), 1.0, foreach=True)
            muon.step(learning_rate)
            self.policy.optimizer.step()  # Adam updates the parameters that Muon does not

    def _practise(self, generator: Generator) -> None:
        """Teaching leaves the critic untrained, so at first the actor waits while the critic learns."""
        policy = self.policy
        recipe = self.recipe
        practice = Practice(policy, generator, [teacher.problem for teacher in self.teachers if teacher.is_ahead])
        for rollout in range(recipe.rollouts):
            rounds = self._round_in_cycle - recipe.teaching_rounds + rollout / recipe.rollouts
            progress = rounds / recipe.practice_rounds
            warm_up = float(np.clip(progress / _CRITIC_FIRST - 1, 0, 1))
            policy.set_learning_rates(actor=_ACTOR_LR * warm_up * (1 - progress), critic=_CRITIC_LR * (1 - progress))
            for batch in practice.round():
                loss = policy.critic_loss(batch)
                if progress > _CRITIC_FIRST:
                    loss += policy.actor_loss(batch, _BARRIER_COEF) + _LESSON_WEIGHT * self._lesson_loss(generator)
                policy.gradient_step(loss)

    def _save(self) -> None:
        policy = self.policy
        state = training_state(policy, policy.optimizer) | {"rounds": np.array([self.done])}
        write_atomically(self.folder / "checkpoint.safetensors", safetensors.numpy.save(state))
        networks = {"actor": policy.actor.matrices(), "critic": policy.critic.matrices()}
        weights = {f"{network}.{name}": layers[name] for network, layers in networks.items() for name in layers}
        write_atomically(self.folder / "pretrained.safetensors", safetensors.numpy.save(weights))

    def _progress(self, generator: Generator) -> str:
        actor = self.policy.actor
        gaps = np.array([each.gap(actor.tensors(each.problem.n_queues), generator) for each in self.held_out])
        ahead = sum(teacher.is_ahead for teacher in self.teachers)
        return (
            f"Gaps on {len(gaps)} held-out problems: mean {gaps.mean():.2%}, median {np.median(gaps):.2%}, 99th "
            f"percentile {np.quantile(gaps, 0.99):.1%}, worst {gaps.max():.1%}. Tuned rules that teach: {ahead}."
        )

    def run_round(self) -> None:
        generator = np.random.default_rng(self.done)
        began = time.process_time()
        self._gather_lessons(generator)
        if self._round_in_cycle < self.recipe.teaching_rounds:
            self._teach(generator)
        else:
            self._practise(generator)
        self.done += 1
        self._save()
        print(f"Round {self.done}, {time.process_time() - began:.0f} CPU s. {self._progress(generator)}", flush=True)

    def run(self) -> None:
        while self.done < self.recipe.rounds_at_end:
            self.run_round()


def _rounds_done(folder: Path) -> int:
    checkpoint = folder / "checkpoint.safetensors"
    return int(read_tensors(checkpoint)[0]["rounds"][0]) if checkpoint.exists() else 0


def build(folder: Path, *cycles: Recipe) -> Path:
    """Make the network on one core, and return the file of its weights."""
    for recipe in cycles:
        if _rounds_done(folder) < recipe.rounds_at_end:
            Build(writable_folder(folder), recipe).run()
    return folder / "pretrained.safetensors"
