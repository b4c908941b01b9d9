"""The built-in tasks."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp._support.digest import fingerprint
from mlmdp.envs._finite import FiniteMDP
from mlmdp_fast.common.arrays import require_memory
from mlmdp_fast.runtime.finite_mdp import MDPSampler, SwitchingMDPSampler


def _require_memory(*sizes: int) -> None:
    require_memory(64 * math.prod(sizes), "the task", "use fewer states, actions or steps")


def linear(
    n_states: int = 20,
    n_actions: int = 4,
    d: int = 8,
    horizon: int = 5,
    eps_mis: float = 0.0,
    seed: int = 0,
) -> FiniteMDP:
    """A random MDP within `eps_mis` of linear, which meets the paper's Assumption 1.

    Features and next-state measures are Dirichlet(0.2), reward weights uniform on [0, 1], and
    both differ from step to step. Each mean reward is then moved by eps_mis, up or down (and
    clipped), and eps_mis / 2 of each transition's mass goes to one random state. The same
    `seed` gives the same linear part at every eps_mis.
    """
    n_states, n_actions = checks.whole("n_states", n_states), checks.whole("n_actions", n_actions)
    d, horizon = checks.whole("d", d), checks.whole("horizon", horizon)
    eps_mis = checks.real("eps_mis", eps_mis, 0, 1)
    _require_memory(horizon, n_states + d, n_actions, n_states + d)
    random = np.random.default_rng(checks.stream(seed, "task"))
    phi = random.dirichlet(np.full(d, 0.2), (n_states, n_actions))
    measures = random.dirichlet(np.full(n_states, 0.2), (horizon, d))
    rewards = np.einsum("sad,hd->hsa", phi, random.random((horizon, d)))
    rewards += eps_mis * random.choice([-1, 1], rewards.shape)
    transitions = (1 - eps_mis / 2) * np.einsum("sad,hdt->hsat", phi, measures)
    transitions[(*np.indices(rewards.shape), random.integers(n_states, size=rewards.shape))] += (
        eps_mis / 2
    )
    return FiniteMDP(transitions, rewards.clip(0, 1), horizon, phi)


def linear_bandit(
    n_contexts: int = 100, n_actions: int = 10, d: int = 8, eps_mis: float = 0.0, seed: int = 0
) -> FiniteMDP:
    """A contextual bandit within `eps_mis` of linear, with unit features and unit weights.

    The first coordinate is constant, so that the linear mean rewards span [0, 1].
    """
    n, n_actions = checks.whole("n_contexts", n_contexts), checks.whole("n_actions", n_actions)
    d, eps_mis = checks.whole("d", d, 2), checks.real("eps_mis", eps_mis, 0, 1)
    _require_memory(n, n_actions, n + d)
    random = np.random.default_rng(checks.stream(seed, "task"))
    directions = random.normal(size=(n * n_actions + 1, d - 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    vectors = np.hstack([np.ones((len(directions), 1)), directions]) / math.sqrt(2)
    phi = vectors[1:].reshape(n, n_actions, d)
    rewards = np.einsum("sad,d->sa", phi, vectors[0])
    rewards += eps_mis * random.choice([-1, 1], rewards.shape)
    return FiniteMDP(np.full((n, n_actions, n), 1 / n), rewards.clip(0, 1), 1, phi)


def _river(n_states: int, near: float, far: float) -> tuple[NDArray[np.float64], ...]:
    n = checks.whole("n_states", n_states, 2)
    _require_memory(n, 2, n)
    transitions, rewards = np.zeros((n, 2, n)), np.zeros((n, 2))
    for state in range(n):
        transitions[state, 0, max(state - 1, 0)] = 1
    for state in range(1, n - 1):
        transitions[state, 1, state - 1 : state + 2] = 0.05, 0.6, 0.35
    transitions[0, 1, :2] = transitions[-1, 1, -2:] = 0.4, 0.6
    rewards[0, 0], rewards[-1, 1] = near, far
    return transitions, rewards


def riverswim(n_states: int = 6, horizon: int = 20) -> FiniteMDP:
    """A chain whose left end pays 1 with probability 0.005, and whose right end always pays 1.

    A move to the left always succeeds. A move to the right gains a state with probability 0.35
    and loses one with probability 0.05. At either end it succeeds with probability 0.6.
    """
    transitions, rewards = _river(n_states, 0.005, 1)
    return FiniteMDP(transitions, rewards, horizon, start=np.eye(1, len(rewards))[0])


def textbook_riverswim(
    n_states: int = 6, horizon: int = 20, near: float = 0.005, far: float = 1.0
) -> FiniteMDP:
    """`riverswim` with deterministic rewards: `near` at the left end, and `far` at the right.

    Nothing that an agent sees near the start tells it the size of the far reward.
    """
    transitions, rewards = _river(
        n_states, checks.real("near", near, 0, 1e50), checks.real("far", far, 0, 1e50)
    )
    return FiniteMDP(transitions, rewards, horizon, start=np.eye(1, len(rewards))[0], noise=0)


def deep_sea(horizon: int = 10, seed: int = 0) -> FiniteMDP:
    """A descent through a square grid, in which only going right at every step finds the 1.

    Going left pays 0.01 / horizon. Which action goes right is drawn for each cell.
    """
    n = checks.whole("horizon", horizon)
    _require_memory(n * n, 2, n * n)
    rights = np.random.default_rng(checks.stream(seed, "task")).integers(2, size=n * n)
    transitions, rewards = np.zeros((n * n, 2, n * n)), np.zeros((n * n, 2))
    for state, right in enumerate(rights):
        row, column = divmod(state, n)
        below = (row + 1) % n * n
        transitions[state, right, below + min(column + 1, n - 1)] = 1
        transitions[state, 1 - right, below + max(column - 1, 0)] = 1
        rewards[state, 1 - right] = 0.01 / n
    rewards[-1, rights[-1]] = 1
    return FiniteMDP(transitions, rewards, n, start=np.eye(1, n * n)[0])


class _Trap(FiniteMDP):
    reward_range = (-0.5, 0.5)
    _repeats = False

    def __init__(self, rounds: int, eps: float) -> None:
        self._length, self._switch = rounds, rounds // 2
        # Two equal actions stand for the single one of the first half.
        phi = np.array([[[eps, 0]] * 2, [[0, eps]] * 2, [[2, 1], [0, 0]]]) / math.sqrt(5)
        rewards = [[-eps / 2] * 2, [eps / 2] * 2, [0.5, 0]]
        super().__init__(np.full((3, 2, 3), 1 / 3), rewards, 1, phi)

    def _make_model(self) -> MDPSampler:
        moves, rewards = self._arrays()
        noise = np.zeros_like(rewards)
        return SwitchingMDPSampler(moves, rewards, self.start, 1, noise, None, self._switch)

    def _mean_start(self, first: int, stop: int) -> NDArray[np.float64]:
        early = max(min(stop, self._switch) - first, 0) / (stop - first)
        return np.array([early / 2, early / 2, 1 - early])

    def _fingerprint(self) -> str:
        return fingerprint(super()._fingerprint(), self._switch)


def trap(rounds: int = 400_000, eps: float = 0.1) -> FiniteMDP:
    """A noiseless bandit, within `eps` of linear, on which Lin-UCB loses the whole second half.

    In the first half of the rounds there is no choice: (eps, 0) pays -eps / 2 and (0, eps) pays
    eps / 2, by turns. From then on (2, 1) pays 1/2 and (0, 0) pays 0. Features are divided by
    sqrt(5).
    """
    return _Trap(checks.whole("rounds", rounds), checks.real("eps", eps, 0, 1))
