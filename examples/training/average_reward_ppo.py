"""PPO for the long-run average reward, in plain torch, as an entry for each of the benchmark's tracks.

python average_reward_ppo.py shaped|hard|blind|general

- An action is the queue to be at. The network scores each queue, with weights that all the queues share.
- Each reward is charged the gain, which is the mean reward for a unit of time, over its step's duration.
- The logits are sharpened as training goes on, because the policy is scored by its likeliest action.
- On the blind track, `LearntShaping` makes from experience what the shaped env makes from the model.
"""

import math
import sys
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch
from scipy.linalg import eigvalsh
from torch import nn

from setupq_env import IDLE, SERVE, SWITCH, as_policy
from setupq_train import benchmark


class Settings(NamedTuple):
    steps: int
    copies: int = 32
    n_steps: int = 64  # of each copy in one rollout
    batch_size: int = 512
    epochs: int = 3
    learning_rate: float = 6e-3
    gae_lambda: float = 0.9
    entropy: float = 0.05  # the weight of its bonus, which falls to 0
    barrier: float = 0.05  # the relative weight of a further bonus, which keeps unlikely actions from vanishing
    sharpness: float = 5.0  # the factor on the logits at the end
    warm_up: int = 1  # rollouts over which the learning rate rises, so that a learnt potential can keep up
    episode_rollouts: int = 0  # if not 0, each copy has its own problem, and draws a new one after so many


WIDTH = 32
CLIP_RANGE = 0.2
VALUE_DECAY = 0.995  # keeps the critic's offset from drifting
POTENTIAL_DISCOUNT = 0.002  # for each step
POTENTIAL_INERTIA = 0.004
CROWDED = 150  # from so many jobs in a queue, the blind policy empties each queue and goes to the longest
LENGTH, HAS_JOBS, HERE, BUSY = range(4)  # the first figures in each queue's block, as in the random env


def read_random(observations, masks):
    """A block of figures for each queue, and whether the server may be at that queue next."""
    blocks = observations.reshape(len(masks), masks.shape[1] - SWITCH, -1)
    may_stay = masks[:, [SERVE]] | masks[:, [IDLE]]
    return blocks, np.where(blocks[..., HERE] > 0, may_stay, masks[:, SWITCH:]) > 0


def read_shaped(observations, masks):
    n = masks.shape[1] - SWITCH
    blocks = np.empty((len(masks), n, 4), np.float32)
    blocks[..., LENGTH] = observations[:, :n]
    blocks[..., HAS_JOBS] = np.sign(observations[:, :n] - 3 * math.log(0.5) - 1e-4)
    blocks[..., HERE] = observations[:, n:-1]
    blocks[..., BUSY] = observations[:, -1:]
    return read_random(blocks, masks)


def read_plain(observations, masks):
    """The server never idles beside its jobs or leaves them for an empty queue, and cannot let a queue run away."""
    n = masks.shape[1] - SWITCH
    lengths = observations[:, :n]
    here = observations[:, n:] > 0
    busy = masks[:, [SERVE]] > 0
    blocks = np.empty((len(masks), n, 4), np.float32)
    blocks[..., LENGTH] = 3 * np.log(0.5 + lengths / 4)
    blocks[..., HAS_JOBS] = np.sign(lengths - 0.5)
    blocks[..., HERE] = 3 * here
    blocks[..., BUSY] = 2 * busy - 1
    longest = lengths.max(axis=1, keepdims=True)
    return blocks, np.where(longest < CROWDED, here | (lengths > 0) | ~busy, np.where(busy, here, lengths == longest))


class Network(nn.Module):
    """The actor and the critic. On a single problem, it also learns weights for each queue and for each changeover."""

    def __init__(self, read, n_queues, block_size, single_problem):
        super().__init__()
        self.read = read
        self.single_problem = single_problem
        self.encoder = nn.Linear(block_size, WIDTH)
        self.context = nn.Sequential(nn.Linear(2 * WIDTH, 2 * WIDTH), nn.ReLU(), nn.Linear(2 * WIDTH, 1 + WIDTH))
        self.mixer = nn.Linear(WIDTH, WIDTH, bias=False)
        self.head = nn.Parameter(0.02 * torch.randn(WIDTH))
        self.slopes = nn.Parameter(0.1 * torch.randn(n_queues, WIDTH))
        self.offsets = nn.Parameter(0.5 * torch.randn(n_queues, WIDTH))
        self.changeovers = nn.Parameter(torch.zeros(n_queues, n_queues))

    def forward(self, blocks, allowed):
        """Each queue's logit, and the state's value."""
        n = blocks.shape[1]
        here = blocks[..., HERE]
        hidden = self.encoder(blocks)
        if self.single_problem:
            hidden = torch.addcmul(hidden + self.offsets, blocks[..., LENGTH, None], self.slopes)
        hidden = hidden.relu()
        present = hidden[torch.arange(len(here)), here.argmax(dim=1)]
        context = self.context(torch.cat([hidden.sum(dim=1) / math.sqrt(n), present], dim=1))
        logits = (self.mixer(hidden) + context[:, None, 1:]).relu() @ self.head
        # It begins by favouring long queues, and the present one while that has jobs.
        logits = logits + blocks[..., LENGTH] + here * (1.5 + blocks[..., HAS_JOBS])
        # This outgrows the learnt terms, so an idle server keeps trying a queue that it has let grow very long.
        logits = logits + (blocks[..., BUSY] < 0) * (blocks[..., LENGTH] / 3).exp() / 2
        if self.single_problem:
            logits = logits + here @ self.changeovers
        return logits.masked_fill(~allowed, -1e9), context[:, 0]

    @torch.inference_mode()
    def predict(self, observations, action_masks):
        """As in Stable-Baselines3: the actions for a batch, and no state. A switch to the present queue stays there."""
        logits, _ = self(*map(torch.from_numpy, self.read(observations, action_masks)))
        return SWITCH + logits.numpy().argmax(axis=1), None


class LearntShaping:
    """Rewards with little noise, and with each cost moved to the decision that causes it.

    The potential is a quadratic in the lengths, fitted by least-squares TD. For each kind of step, the expected cost,
    duration and change of potential are linear in the lengths, so a regression on all the steps so far gives them.
    """

    def __init__(self, n_queues):
        self.n = n_queues
        size = self.features(np.zeros((1, 2 * n_queues))).shape[1]
        self.gram = np.zeros((2 * n_queues**2, 1 + n_queues, 1 + n_queues))
        self.moments = np.zeros((2 * n_queues**2, 1 + n_queues, 2 + size))
        self.td_sums = np.zeros((size, 2 * size + 1))
        self.potential = np.zeros(size)

    def features(self, observations):
        lengths = observations[:, : self.n].astype(float) / 10
        positions = observations[:, self.n :]
        rows, columns = np.triu_indices(self.n)
        by_position = (positions[:, :, None] * lengths[:, None]).reshape(len(lengths), -1)
        return np.hstack([lengths[:, rows] * lengths[:, columns], by_position, positions])

    def expected(self, observations, targets, outcomes):
        lengths = observations[:, : self.n]
        origins = observations[:, self.n :].argmax(axis=1)
        kinds = 2 * (origins * self.n + targets) + (lengths[np.arange(len(targets)), targets] > 0)
        regressors = np.column_stack([np.ones(len(lengths)), lengths])
        fitted = np.empty_like(outcomes)
        for kind in np.unique(kinds):
            own = regressors[kinds == kind]
            self.gram[kind] += own.T @ own
            self.moments[kind] += own.T @ outcomes[kinds == kind]
            fitted[kinds == kind] = own @ np.linalg.lstsq(self.gram[kind], self.moments[kind])[0]
        return fitted

    def fit_potential(self, features, changes, rewards):
        """The new fit is held near the last. Otherwise a spell of growing queues can turn its sign."""
        self.td_sums = 0.95 * self.td_sums + features.T @ np.column_stack([features, changes, rewards])
        gram, drift = np.hsplit(self.td_sums[:, :-1], 2)
        gram = gram + np.eye(len(gram))
        growth = eigvalsh((drift + drift.T) / 2, gram)[-1]  # of the features in a step; about 0 while the queues settle
        inertia = POTENTIAL_INERTIA + 3 * max(growth, 0)
        matrix = (POTENTIAL_DISCOUNT + inertia) * gram - drift
        self.potential = np.linalg.solve(matrix, self.td_sums[:, -1] + inertia * gram @ self.potential)

    def __call__(self, observations, targets, rewards, durations):
        """The rewards and durations of a rollout, indexed [step, copy]. It has one more step of observations."""
        before = np.concatenate(observations[:-1])
        features = self.features(before)
        changes = self.features(np.concatenate(observations[1:])) - features
        outcomes = np.column_stack([rewards.ravel(), durations.ravel(), changes])
        fitted = self.expected(before, targets.ravel(), outcomes)
        reward, duration, changes = fitted[:, 0], fitted[:, 1], fitted[:, 2:]
        centred = reward - duration * reward.sum() / duration.sum()
        self.fit_potential(features, changes, centred)
        unit = -10 * self.moments[:, 0, 0].sum() / self.gram[:, 0, 0].sum()  # the mean cost of ten steps
        return ((reward + changes @ self.potential) / unit).reshape(rewards.shape), duration.reshape(rewards.shape)


def advantages_of(rewards, values, gae_lambda):
    advantages = rewards + VALUE_DECAY * values[1:] - values[:-1]
    for step in reversed(range(len(rewards) - 1)):
        advantages[step] += VALUE_DECAY * gae_lambda * advantages[step + 1]
    return advantages


def update(network, optimizer, rollout, sharpness, entropy, settings):
    for _ in range(settings.epochs):
        for rows in torch.randperm(len(rollout[0])).split(settings.batch_size):
            blocks, allowed, targets, old_log_probs, advantages, returns = (column[rows] for column in rollout)
            logits, values = network(blocks, allowed)
            log_probs = (sharpness * logits).log_softmax(dim=1)
            ratios = (log_probs.gather(1, targets[:, None])[:, 0] - old_log_probs).exp()
            advantages = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).clamp(-5, 5)
            surrogate = torch.min(ratios * advantages, ratios.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE) * advantages)
            loss = 0.5 * nn.functional.smooth_l1_loss(values, returns) - surrogate.mean()
            weights = log_probs.exp() - settings.barrier * allowed / allowed.sum(dim=1, keepdim=True)
            loss = loss + entropy * (weights * log_probs).sum(dim=1).mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimizer.step()


def learn(envs, read, seed, settings, shaping=None):
    """Yields the policy three times on the way, and at the end. `envs` must never end an episode by itself."""
    torch.set_num_threads(1)  # more only slow down a network this small
    torch.backends.mkldnn.enabled = False  # and so does this
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    observations, infos = envs.reset(seed=seed)
    single_problem = not settings.episode_rollouts
    network = Network(read, *read(observations, infos["action_mask"])[0].shape[1:], single_problem)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    rollouts = settings.steps // (settings.copies * settings.n_steps)
    totals = np.zeros((4, settings.copies))  # of each copy's episode: rewards, time, squared advantages, rollouts

    for count in range(1, rollouts + 1):
        sharpness = settings.sharpness ** (count / rollouts)
        remaining = 1 - (count - 1) / rollouts
        schedule = remaining * min(1, count / settings.warm_up)
        optimizer.param_groups[0]["lr"] = settings.learning_rate * schedule / math.sqrt(sharpness)
        steps = []
        with torch.no_grad():
            for _ in range(settings.n_steps):
                blocks, allowed = read(observations, infos["action_mask"])
                logits, values = network(torch.from_numpy(blocks), torch.from_numpy(allowed))
                log_probs = (sharpness * logits).log_softmax(dim=1).numpy()
                targets = (log_probs + random.gumbel(size=log_probs.shape)).argmax(axis=1)
                taken = (observations, blocks, allowed, targets, log_probs[np.arange(len(targets)), targets], values)
                observations, rewards, _, _, infos = envs.step(SWITCH + targets)
                steps.append((*taken, rewards, infos["duration"]))
            _, last_values = network(*map(torch.from_numpy, read(observations, infos["action_mask"])))
        seen, blocks, allowed, targets, log_probs, values, rewards, durations = map(np.stack, zip(*steps, strict=True))
        if shaping:
            rewards, durations = shaping([*seen, observations], targets, rewards, durations)

        totals[:2] += [rewards.sum(axis=0), durations.sum(axis=0)]
        gain = rewards.sum() / durations.sum() if single_problem else totals[0] / totals[1]
        rewards = (rewards - gain * durations).astype(np.float32)
        advantages = advantages_of(rewards, np.vstack([values, last_values]), settings.gae_lambda)
        returns = advantages + values
        if not single_problem:  # so that each problem counts alike
            totals[2:] += [advantages.var(axis=0), np.ones(settings.copies)]
            advantages /= np.sqrt(totals[2] / totals[3] + 1e-8)
        columns = (blocks, allowed, targets, log_probs, advantages, returns)
        rollout = [torch.from_numpy(each).flatten(0, 1) for each in columns]
        update(network, optimizer, rollout, sharpness, settings.entropy * remaining**2, settings)

        if not single_problem and count % settings.episode_rollouts == 0:
            observations, infos = envs.reset()
            totals[:] = 0
        if count in (rollouts // 10, rollouts // 4, rollouts // 2, rollouts):
            yield as_policy(network, envs)


SHAPED = Settings(200_000)
HARD = Settings(1_000_000, copies=64, batch_size=1024, epochs=2, gae_lambda=0.95, entropy=0.03, sharpness=8)
BLIND = Settings(200_000, warm_up=25)
GENERAL = Settings(
    5_000_000,
    copies=512,
    n_steps=32,
    batch_size=2048,
    epochs=1,
    gae_lambda=0.95,
    entropy=0.02,
    barrier=0,
    sharpness=10,
    episode_rollouts=20,
)


def shaped(problem, seed, settings=SHAPED):
    envs = gym.make_vec("SetupQueuesShaped-v0", settings.copies, problem=problem, horizon=math.inf)
    return learn(envs, read_shaped, seed, settings)


def hard(problem, seed, settings=HARD):
    return shaped(problem, seed, settings)


def blind(make_env, seed, settings=BLIND):
    envs = make_env(settings.copies, max_episode_steps=-1)
    return learn(envs, read_plain, seed, settings, LearntShaping(envs.single_action_space.n - SWITCH))


def general(make_env, seed, settings=GENERAL):
    return learn(make_env(settings.copies, horizon=math.inf), read_random, seed, settings)


TRAININGS = {"shaped": shaped, "hard": hard, "blind": blind, "general": general}

if __name__ == "__main__":
    track = sys.argv[1] if len(sys.argv) > 1 else "blind"
    result = benchmark(TRAININGS[track], f"runs/ppo-{track}", track=track, name="Average-reward PPO")
    print(f"Its interquartile mean gap is {result['entry']['iqm_gap']:.2%}. See runs/ppo-{track}/benchmark.html.")
