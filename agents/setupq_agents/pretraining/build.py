"""The whole recipe: label, teach, then practise. A checkpoint after each round lets the same command resume."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch
from numpy.random import Generator

from setupq_agents.pretraining.labels import write_label
from setupq_agents.pretraining.muon import Muon
from setupq_agents.pretraining.practice import Practice
from setupq_agents.pretraining.teaching import Syllabus, lesson_loss, read_labels
from setupq_agents.training.learner import restore_state, training_state
from setupq_agents.training.ppo import ActorCritic
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import read_tensors

_HELD_OUT = 20  # one labelled problem in this many only measures progress
_TEACHING_LR = 3e-3
_ACTOR_LR = 5e-4
_CRITIC_LR = 3e-3
_WEIGHT_DECAY = 0.1
_BARRIER_COEF = 0.0005
_CRITIC_FIRST = 0.07  # the share of the practice in which only the critic learns
_LESSON_WEIGHT = 5.0  # beside PPO's loss, so that practice does not undo the teaching


class Recipe(NamedTuple):
    problems: int = 12_300  # drawn for labelling
    states: int = 100  # from a typical solved problem, in each round
    teaching_rounds: int = 8
    updates: int = 11_000  # in a round of teaching
    practice_rounds: int = 6
    long_rounds: int = 3  # further rounds of practice, with more long cycles, in which the learning rates start over
    rollouts: int = 70  # in a round of practice


class Build:
    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.folder = folder
        self.recipe = recipe
        labels = writable_folder(folder / "labels")
        for number in range(recipe.problems):
            write_label(labels, number)
        solved = read_labels(labels, range(recipe.problems))
        self.held_out = solved[::_HELD_OUT]
        self.syllabus = Syllabus([each for place, each in enumerate(solved) if place % _HELD_OUT], rounds_kept=3)
        torch.manual_seed(0)
        self.policy = ActorCritic()
        self.done = 0  # rounds
        self.policy.optimizer.param_groups[0] |= {"weight_decay": _WEIGHT_DECAY, "decoupled_weight_decay": True}
        if (folder / "checkpoint.safetensors").exists():
            state, _ = read_tensors(folder / "checkpoint.safetensors")
            restore_state(self.policy, self.policy.optimizer, state)
            self.done = int(state["rounds"][0])
        print(f"Solved {len(solved)} of {recipe.problems} problems. Rounds done: {self.done}.", flush=True)

    def _teach(self, generator: Generator) -> None:
        recipe = self.recipe
        actor = self.policy.actor
        self.syllabus.add_round(actor if self.done else None, recipe.states, generator)
        muon = Muon((layer.weight for layer in (actor.embed, actor.refine, actor.first, actor.second)), _WEIGHT_DECAY)
        for update in range(recipe.updates):
            progress = (self.done + update / recipe.updates) / recipe.teaching_rounds
            learning_rate = _TEACHING_LR * min(1, 50 * progress) * (1 - progress)
            self.policy.set_learning_rates(actor=learning_rate, critic=0)
            actor.zero_grad()
            lesson_loss(actor, self.syllabus.batch(generator)).backward()
            torch.nn.utils.clip_grad_norm_(actor.parameters(), 1.0, foreach=True)
            muon.step(learning_rate)
            self.policy.optimizer.step()  # Adam updates the parameters that Muon does not

    def _practise(self, generator: Generator) -> None:
        """Teaching leaves the critic untrained, so at first the actor waits while the critic learns."""
        policy = self.policy
        recipe = self.recipe
        self.syllabus.add_round(policy.actor, recipe.states, generator)
        rounds = recipe.practice_rounds
        rounds_done = self.done - recipe.teaching_rounds
        long_cycles = rounds_done >= recipe.practice_rounds
        if long_cycles:
            rounds = recipe.long_rounds
            rounds_done -= recipe.practice_rounds

        practice = Practice(policy, generator, long_cycles)
        for rollout in range(recipe.rollouts):
            progress = (rounds_done + rollout / recipe.rollouts) / rounds
            warm_up = float(np.clip(progress / _CRITIC_FIRST - 1, 0, 1))
            policy.set_learning_rates(actor=_ACTOR_LR * warm_up * (1 - progress), critic=_CRITIC_LR * (1 - progress))
            for batch in practice.round():
                loss = policy.critic_loss(batch)
                if progress > _CRITIC_FIRST:
                    lessons = _LESSON_WEIGHT * lesson_loss(policy.actor, self.syllabus.batch(generator))
                    loss = loss + policy.actor_loss(batch, _BARRIER_COEF) + lessons
                policy.gradient_step(loss)

    def run_round(self) -> None:
        policy = self.policy
        generator = np.random.default_rng(self.done)
        began = time.process_time()
        if self.done < self.recipe.teaching_rounds:
            self._teach(generator)
        else:
            self._practise(generator)
        self.done += 1

        state = training_state(policy, policy.optimizer) | {"rounds": np.array([self.done])}
        write_atomically(self.folder / "checkpoint.safetensors", safetensors.numpy.save(state))
        networks = {"actor": policy.actor.matrices(), "critic": policy.critic.matrices()}
        weights = {f"{network}.{name}": layers[name] for network, layers in networks.items() for name in layers}
        write_atomically(self.folder / "pretrained.safetensors", safetensors.numpy.save(weights))
        gaps = [each.gap(policy.actor.tensors(each.problem.n_queues), generator) for each in self.held_out]
        print(
            f"Round {self.done}, {time.process_time() - began:.0f} CPU s. Gaps on {len(gaps)} held-out problems: "
            f"mean {np.mean(gaps):.2%}, median {np.median(gaps):.2%}, worst {max(gaps):.1%}.",
            flush=True,
        )


def build(folder: Path, recipe: Recipe) -> Path:
    """Make the network on one core, and return the file of its weights."""
    work = Build(writable_folder(folder), recipe)
    while work.done < recipe.teaching_rounds + recipe.practice_rounds + recipe.long_rounds:
        work.run_round()
    return folder / "pretrained.safetensors"
