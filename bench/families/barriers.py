"""Tasks in which every step costs, and the goal lies beyond a costly or deadly region.

Only the goal pays more than 0. The defaults of fitted Q-iteration were chosen with the tasks in
`USED_FOR_TUNING`, and never with those in `HELD_OUT`.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from families.continuous import COMPASS, Task, towards, unbounded

STAY_OR_COMPASS = np.r_[[[0, 0]], COMPASS]


class Marsh(Task):
    title, steps, episodes = "Wading through a marsh, where moving costs", 100, 300
    observation_space, action_space = Box(0, 1, (2,), np.float64), Discrete(5)

    def start(self, random: Any) -> Any:
        return random.uniform([0, 0.3], [0.1, 0.7])

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + 0.04 * STAY_OR_COMPASS[action] + random.normal(0, 0.005, 2)).clip(0, 1)
        if np.hypot(self.x[0] - 0.92, self.x[1] - 0.8) < 0.08:
            return 100, True
        return -0.1 - 0.1 * (action > 0) - 3 * (0.3 < self.x[0] < 0.7), False

    def scripted_action(self) -> int:
        return 1 + towards(self.x, (0.92, 0.8 if self.x[0] > 0.7 else self.x[1]))


class Bridge(Task):
    title, steps, episodes = "Crossing a chasm by its one bridge", 100, 300
    observation_space, action_space = Box(0, 1, (2,), np.float64), Discrete(4)

    def start(self, random: Any) -> Any:
        return random.uniform(0, 0.15, 2)

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + 0.05 * COMPASS[action] + random.normal(0, 0.01, 2)).clip(0, 1)
        if 0.4 < self.x[0] < 0.6 and abs(self.x[1] - 0.7) > 0.1:
            return -20, True
        return (20, True) if self.x[0] > 0.85 and self.x[1] < 0.3 else (-0.1, False)

    def scripted_action(self) -> int:
        return towards(self.x, (0.95, 0.1) if self.x[0] > 0.66 else (self.x[0] + 0.04, 0.7))


class Headwind(Task):
    title, steps, episodes = "Flying into a wind, with fuel to pay and a cheap crash", 120, 300
    observation_space, action_space = unbounded(4), Discrete(4)

    def start(self, random: Any) -> Any:
        return [0, random.uniform(-0.2, 0.2), 0, 0]

    def move(self, action: int, random: Any) -> Any:
        push = [0, 0], [0.06, 0], [0, 0.04], [0, -0.04]
        self.x[2:] = 0.8 * self.x[2:] + push[action] + random.normal([-0.012, 0], 0.008)
        self.x[:2] = max(self.x[0] + self.x[2], 0), self.x[1] + self.x[3]
        if abs(self.x[1]) > 1:
            return -10, True
        return (100, True) if self.x[0] > 6 else (-0.3 - 0.4 * (action > 0), False)

    def scripted_action(self) -> int:
        drift = self.x[1] + 4 * self.x[3]
        return 1 if abs(drift) < 0.5 else 3 if drift > 0 else 2


class Oasis(Task):
    title, steps, episodes = "Leaving a cheap camp, over hot sand, for an oasis", 100, 300
    observation_space, action_space = unbounded(2), Discrete(5)

    def start(self, random: Any) -> Any:
        return random.normal(0, 1, 2)

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + STAY_OR_COMPASS[action] + random.normal(0, 0.1, 2)).clip(-12, 12)
        if np.hypot(self.x[0] + 9, self.x[1] - 8) < 2:
            return 1, False
        return -0.1 - 0.1 * np.hypot(*self.x) + random.normal(0, 0.02), False

    def scripted_action(self) -> int:
        return 1 + towards(self.x, (-9, 8))


class Reef(Task):
    title, steps, episodes = "Sailing through two reefs, with a boat that turns slowly", 120, 300
    observation_space, action_space = unbounded(4), Discrete(3)

    def start(self, random: Any) -> Any:
        return [random.uniform(0, 1), random.uniform(2, 4), 0, 1]

    def move(self, action: int, random: Any) -> Any:
        angle = np.arctan2(self.x[3], self.x[2]) + 0.8 * (action - 1) + random.normal(0, 0.05)
        self.x[2:] = np.cos(angle), np.sin(angle)
        self.x[:2] = east, north = (self.x[:2] + 0.4 * self.x[2:]).clip(0, 10)
        if (2.5 < east < 3.5 and abs(north - 7) > 1.5) or (6 < east < 7 and abs(north - 4) > 1.5):
            return -30, True
        return (30, True) if east > 9 else (-0.1, False)

    def scripted_action(self) -> int:
        gate = 7 if self.x[0] < 3.6 else 4
        turn = np.angle(complex(0.7, gate - self.x[1]) / complex(*self.x[2:]))
        return int(np.clip(round(turn / 0.8), -1, 1)) + 1


class Moat(Task):
    title, steps, episodes = "Swimming out through a ring of cold water", 100, 300
    observation_space, action_space = unbounded(2), Discrete(5)

    def start(self, random: Any) -> Any:
        return random.normal(0, 5, 2)

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + 8 * STAY_OR_COMPASS[action] + random.normal(0, 1, 2)).clip(-100, 100)
        if self.x[0] > 75 and self.x[1] < -70:
            return 300, True
        return -1 - 9 * (30 < np.hypot(*self.x) < 70), False

    def scripted_action(self) -> int:
        return 1 if self.x[0] < 80 else 4


class Slalom(Task):
    title, steps, episodes = "Passing two deadly fences by their gates", 120, 300
    observation_space, action_space = unbounded(2), Discrete(4)

    def start(self, random: Any) -> Any:
        return random.uniform([0, 4], [1, 6])

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + 0.5 * COMPASS[action] + random.normal(0, 0.08, 2)).clip(0, 10)
        east, north = self.x
        if (3 < east < 4 and north < 7) or (6.5 < east < 7.5 and north > 3):
            return -5, True
        return (5, True) if east > 9.3 else (-0.02, False)

    def scripted_action(self) -> int:
        if self.x[0] < 4.7:
            return 1 if self.x[1] < 7.8 else 0
        return 3 if self.x[1] > 2.2 else 0


class Hill(Task):
    title, steps, episodes = "Pushing a cart over a hill, with noise coordinates", 100, 300
    observation_space, action_space = unbounded(5), Box(-1, 1, (1,), np.float64)

    def start(self, random: Any) -> Any:
        return [random.uniform(-0.3, 0.3), 0]

    def observe(self) -> Any:
        return np.r_[self.x, self.np_random.normal(size=3)]

    def move(self, action: Any, random: Any) -> Any:
        self.x[1] = 0.9 * self.x[1] + 0.03 * action[0] - 0.02 * np.sin(self.x[0])
        self.x[0] = max(self.x[0] + self.x[1], -2)
        if self.x[0] > 6:
            return 100, True
        return -0.1 - 0.5 * action[0] ** 2 - 0.5 * (1 - np.cos(self.x[0])), False

    def scripted_action(self) -> Any:
        return [1.0]


class Minefield(Task):
    title, steps, episodes = "Steering between mines to a far corner", 120, 300
    observation_space, action_space = unbounded(4), Discrete(3)
    mines = np.array([[4, 0.5], [4, 4], [0.5, 4], [7, 2], [2, 7.5], [7, 6]])

    def start(self, random: Any) -> Any:
        angle = random.uniform(0, np.pi / 2)
        return [*random.uniform(0, 1, 2), np.cos(angle), np.sin(angle)]

    def move(self, action: int, random: Any) -> Any:
        angle = np.arctan2(self.x[3], self.x[2]) + 0.7 * (action - 1)
        self.x[2:] = np.cos(angle), np.sin(angle)
        self.x[:2] = (self.x[:2] + 0.4 * self.x[2:]).clip(0, 10)
        if np.hypot(*(self.mines - self.x[:2]).T).min() < 1:
            return -50, True
        return (50, True) if self.x[:2].min() > 8.5 else (-0.2, False)

    def scripted_action(self) -> int:
        east, north = [2.2, 5] if self.x[1] < 4.6 else [5, 8] if self.x[1] < 7.5 else [9.5, 9.5]
        turn = np.angle(complex(east - self.x[0], north - self.x[1]) / complex(*self.x[2:]))
        return int(np.clip(round(turn / 0.7), -1, 1)) + 1


USED_FOR_TUNING = [Marsh, Bridge, Headwind, Oasis, Reef]
HELD_OUT = [Moat, Slalom, Hill, Minefield]
