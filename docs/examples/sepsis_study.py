"""A study on ICU-Sepsis: diagnose some features, then compare four agents on them.

ICU-Sepsis (Choudhary, Gupta and Thomas, 2024) is an MDP that was estimated from hospital records.
It is a benchmark, and says nothing about how to treat patients. This script needs
`pip install icu-sepsis`, and writes sepsis-diagnosis.png and the folder sepsis-study.

    python sepsis_study.py [EPISODES [SEEDS]]
"""

import sys

import gymnasium
import icu_sepsis  # noqa: F401 (it registers the environment)
import numpy as np

import mlmdp

HORIZON = 30  # 19 in 20 patients leave within this many steps
COMPONENTS = 8


def sepsis():
    """The task as a `FiniteMDP`, whose model gives the exact regret, and features of its states."""
    source = gymnasium.make("Sepsis/ICU-Sepsis-v2").unwrapped
    moves = source.dynamics["tx_mat"]
    died, survived, over = range(len(moves) - 3, len(moves))
    rewards = np.zeros(moves.shape[:2])
    rewards[survived] = 1  # it is paid on the step from there to `over`
    env = mlmdp.envs.FiniteMDP(
        moves, rewards, HORIZON, start=source.dynamics["d_0"], noise=0, terminal=[died, over]
    )

    # The leading principal components of each state's 47 numbers, a constant, and a flag.
    numbers = source.state_cluster_centers[:died]
    numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
    components = numbers @ np.linalg.svd(numbers, full_matrices=False)[2][:COMPONENTS].T
    components /= np.sqrt(np.mean(np.sum(components**2, axis=1)))
    rows = np.zeros((len(moves), COMPONENTS + 2))
    rows[:died, 0], rows[:died, 2:], rows[survived, 1] = 1, components, 1
    rows[:died] /= np.linalg.norm(rows, axis=1).max()  # the published agents need lengths up to 1
    per_action = mlmdp.features.PerAction(rows.shape[1], env.n_actions)
    return env, mlmdp.features.Function(rows.__getitem__, per_action)


class QLearning:
    """An agent of your own: epsilon-greedy Q-learning, with normalised gradient steps."""

    def __init__(self, env, seed, features, rate=0.005, epsilon=0.1):
        self.phi, self.rate, self.epsilon = features.function, rate, epsilon
        self.weights = np.zeros((env.action_space.n, features.features.p))
        self.random = np.random.default_rng(seed)
        self.memory = self.weights.nbytes

    def act(self, obs, step, mask):
        if self.random.random() < self.epsilon:
            return self.random.integers(len(self.weights))
        return np.argmax(self.weights @ self.phi(obs))

    def learn(self, obs, action, reward, next_obs, step, mask, next_mask):
        x, target = self.phi(obs), reward
        if next_obs is not None:
            target += np.max(self.weights @ self.phi(next_obs))
        self.weights[action] += self.rate * (target - self.weights[action] @ x) * x / (x @ x)


def as_published(env, seed, features):
    return mlmdp.make_agent("sup-lsvi-ucb", env, seed, features=features)


# Each alpha, and Q-learning's rate, had the least regret of four, on the seeds 0 and 1.
POOLED = {"stationary": True, "replan_growth": 0.01}
AGENTS = {
    "sup-lsvi-ucb as published": as_published,
    "sup-lsvi-ucb": {"alpha": 0.001, "ridge": 1, "eps_tol": 0.3, **POOLED},
    "lsvi-ucb": {"alpha": 0.01, **POOLED},
    "rlsvi": {"alpha": 0.01},
    QLearning: {},
    "uniform": {},
}


def main(episodes=2000, seeds=2, jobs=-1):
    env, features = sepsis()
    report = mlmdp.diagnose(env, features)
    print(report, end="\n\n")
    report.plot("sepsis-diagnosis.png")

    study = mlmdp.compare(
        env, AGENTS, range(1000, 1000 + seeds), episodes, settings={"features": features},
        jobs=jobs, out="sepsis-study", title="ICU-Sepsis", progress=True,
    )  # fmt: skip
    print(study)
    return report, study


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
