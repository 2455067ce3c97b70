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
from setupq_agents.training.learner import restore_state, state_of
from setupq_agents.training.ppo import ActorCritic
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import read_tensors

_HELD_OUT = 20  # one labelled problem in this many only measures progress
_TEACHING_RATE, _ACTOR_RATE, _CRITIC_RATE, _DECAY = 3e-3, 5e-4, 3e-3, 0.1
_EXPLORATION, _CRITIC_FIRST = 0.0005, 0.07  # the second is a share of the practice
_LESSON_WEIGHT = 5.0  # beside PPO's loss, so that practice does not undo the teaching


class Recipe(NamedTuple):
    problems: int = 12_300  # drawn for labelling
    states: int = 100  # from a typical solved problem, in each round
    teaching_rounds: int = 8
    updates: int = 11_000  # in a round of teaching
    practice_rounds: int = 6
    long_rounds: int = 3  # of practice too, with more long cycles, and the rates raised once more
    rollouts: int = 70  # in a round of practice


class Build:
    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.folder, self.recipe = folder, recipe
        labels = writable_folder(folder / "labels")
        for number in range(recipe.problems):
            write_label(labels, number)
        solved = read_labels(labels, range(recipe.problems))
        self.held_out = solved[::_HELD_OUT]
        self.syllabus = Syllabus([each for place, each in enumerate(solved) if place % _HELD_OUT], rounds_kept=3)
        torch.manual_seed(0)
        self.policy, self.done = ActorCritic(), 0
        self.policy.optimizer.param_groups[0] |= {"weight_decay": _DECAY, "decoupled_weight_decay": True}
        if (folder / "checkpoint.safetensors").exists():
            state, _ = read_tensors(folder / "checkpoint.safetensors")
            restore_state(self.policy, self.policy.optimizer, state)
            self.done = int(state["rounds"][0])
        print(f"Solved {len(solved)} of {recipe.problems} problems. Rounds done: {self.done}.", flush=True)

    def _teach(self, generator: Generator) -> None:
        policy, recipe = self.policy, self.recipe
        self.syllabus.add_round(policy.actor if self.done else None, recipe.states, generator)
        actor = policy.actor
        muon = Muon((layer.weight for layer in (actor.embed, actor.refine, actor.first, actor.second)), _DECAY)
        for update in range(recipe.updates):
            done = (self.done + update / recipe.updates) / recipe.teaching_rounds
            policy.set_rates(rate := _TEACHING_RATE * min(1, 50 * done) * (1 - done), 0)
            actor.zero_grad()
            lesson_loss(actor, self.syllabus.batch(generator)).backward()
            torch.nn.utils.clip_grad_norm_(actor.parameters(), 1.0, foreach=True)
            muon.step(rate)
            policy.optimizer.step()

    def _practise(self, generator: Generator) -> None:
        """The actor waits while the critic, which teaching leaves blank, learns."""
        policy, recipe = self.policy, self.recipe
        self.syllabus.add_round(policy.actor, recipe.states, generator)
        past = self.done - recipe.teaching_rounds
        long_cycles = past >= recipe.practice_rounds
        past, rounds = (
            (past - recipe.practice_rounds, recipe.long_rounds) if long_cycles else (past, recipe.practice_rounds)
        )
        practice = Practice(policy, generator, long_cycles)
        for rollout in range(recipe.rollouts):
            done = (past + rollout / recipe.rollouts) / rounds
            policy.set_rates(
                _ACTOR_RATE * float(np.clip(done / _CRITIC_FIRST - 1, 0, 1)) * (1 - done), _CRITIC_RATE * (1 - done)
            )
            for batch in practice.round():
                loss = policy.critic_loss(batch)
                if done > _CRITIC_FIRST:
                    lessons = _LESSON_WEIGHT * lesson_loss(policy.actor, self.syllabus.batch(generator))
                    loss = loss + policy.actor_loss(batch, _EXPLORATION) + lessons
                policy.descend(loss)

    def run_round(self) -> None:
        generator, policy, began = np.random.default_rng(self.done), self.policy, time.process_time()
        (self._teach if self.done < self.recipe.teaching_rounds else self._practise)(generator)
        self.done += 1
        state = state_of(policy, policy.optimizer) | {"rounds": np.array([self.done])}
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
