"""Tasks that end by holding a position, where the last small errors decide the return.

The defaults of fitted Q-iteration were chosen with the tasks in `USED_FOR_TUNING`, and never with
those in `HELD_OUT`.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from families.continuous import Task, unbounded


class Beam(Task):
    title, steps, episodes = "Centring a ball on a beam", 100, 150
    observation_space, action_space = unbounded(3), Discrete(3)

    def start(self, random: Any) -> Any:
        return [random.uniform(-0.8, 0.8), 0, random.uniform(-0.1, 0.1)]

    def move(self, action: int, random: Any) -> Any:
        self.x[2] = min(max(self.x[2] + 0.04 * (action - 1), -0.3), 0.3)
        self.x[1] = 0.99 * self.x[1] + 0.05 * self.x[2]
        self.x[0] += self.x[1]
        if abs(self.x[0]) > 1:
            self.x[:2] = np.sign(self.x[0]), 0
        return -abs(self.x[0]), False

    def scripted_action(self) -> int:
        return int(np.clip(round((-0.8 * self.x[0] - 7 * self.x[1] - self.x[2]) / 0.04), -1, 1)) + 1


class Dock(Task):
    title, steps, episodes = "Docking at a given spot, with 20 noise coordinates", 60, 200
    observation_space, action_space = unbounded(23), Box(-1, 1, (1,), np.float64)

    def start(self, random: Any) -> Any:
        return [random.uniform(-5, 5), 0, random.uniform(-3, 3)]

    def observe(self) -> Any:
        return np.r_[self.x, self.np_random.uniform(-1, 1, 20)]

    def move(self, action: Any, random: Any) -> Any:
        self.x[1] = 0.95 * self.x[1] + 0.1 * action[0]
        self.x[0] = min(max(self.x[0] + self.x[1], -8), 8)
        return np.exp(-abs(self.x[0] - self.x[2])), False

    def scripted_action(self) -> Any:
        return np.clip([2.5 * (self.x[2] - self.x[0]) - 9 * self.x[1]], -1, 1)


class Regulator(Task):
    """It starts at its best, so the agent must search for a goal that does not exist."""

    title, steps, episodes = "Keeping an unstable plant at the point where it starts", 60, 150
    observation_space, action_space = unbounded(2), Discrete(3)

    def start(self, random: Any) -> Any:
        return random.normal(0, 0.05, 2)

    def move(self, action: int, random: Any) -> Any:
        self.x[1] += 0.01 * self.x[0] + 0.05 * (action - 1) + random.normal(0, 0.02)
        self.x[0] += 0.3 * self.x[1]
        return -abs(self.x[0]), False

    def scripted_action(self) -> int:
        return int(np.clip(round(-8 * self.x[0] - 14 * self.x[1]), -1, 1)) + 1


class Hover(Task):
    title, steps, episodes = "Hovering at a given height, with 6 noise coordinates", 100, 150
    observation_space, action_space = unbounded(9), Discrete(2)

    def start(self, random: Any) -> Any:
        return [0, 0, random.uniform(20, 80)]

    def observe(self) -> Any:
        return np.r_[self.x, self.np_random.exponential(size=6)]

    def move(self, action: int, random: Any) -> Any:
        self.x[1] = 0.97 * self.x[1] + (0.6 if action else -0.4) + random.normal(0, 0.05)
        self.x[0] += self.x[1]
        if not 0 <= self.x[0] <= 120:
            self.x[:2] = min(max(self.x[0], 0), 120), 0
        return -np.sqrt(abs(self.x[0] - self.x[2])), False

    def scripted_action(self) -> int:
        return int(self.x[2] - self.x[0] > self.x[1] * (1 + abs(self.x[1])))


class Crane(Task):
    title, steps, episodes = "Bringing a crane's swinging load to rest", 150, 150
    observation_space, action_space = unbounded(4), Box(-1, 1, (1,), np.float64)

    def start(self, random: Any) -> Any:
        return [random.uniform(-2, 2), 0, random.uniform(-0.3, 0.3), 0]

    def move(self, action: Any, random: Any) -> Any:
        push = action[0] - 0.5 * self.x[1]
        self.x[1] += 0.1 * push
        self.x[3] -= 0.1 * (5 * np.sin(self.x[2]) + 0.5 * push * np.cos(self.x[2]))
        self.x[::2] += 0.1 * self.x[1::2]
        return -abs(self.x[0]) - 2 * abs(self.x[2]), False

    def scripted_action(self) -> Any:
        return np.clip([self.x @ [-2, -2.5, 4, 2]], -1, 1)


USED_FOR_TUNING = [Beam, Dock, Regulator]
HELD_OUT = [Hover, Crane]
