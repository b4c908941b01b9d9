"""Environments as users write them, and the ways in which two of them can differ."""

import logging
import random
import re
import sqlite3
import threading
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import scipy.stats
from gymnasium.utils import EzPickle
from sklearn.ensemble import RandomForestRegressor

LATE, SHARED = {"pay": 1}, {"resets": 0}


class Pays(gym.Env):
    """Pays `pay` at once, or `late` from episode 1,500 on, where no probe looks."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, pay=1, late=1):
        self.pay, self.late = pay, late
        self.log, self.episode = logging.getLogger("pays"), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episode = 0 if seed is not None else self.episode + 1
        return 0, {}

    def reward(self):
        return self.pay if self.episode < 1500 else self.late

    def step(self, action):
        return 0, float(self.reward()), True, False, {}


class Framed(Pays):
    def __init__(self, frame):
        super().__init__()
        self.frame = frame

    def reward(self):
        return self.frame["pay"].iloc[self.episode]


class Global(Pays):
    def reward(self):
        return LATE["pay"] if self.episode >= 1500 else 1


class Loading(Pays):
    def __init__(self, path):
        super().__init__()
        self.path = path

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.late = float(Path(self.path).read_text())
        return super().reset(seed=seed)


class Reading(Loading):
    reset = Pays.reset

    def reward(self):
        return float(Path(self.path).read_text())


class Rebuilt(Pays, EzPickle):
    """Like LunarLander, its copies come from its constructor's arguments."""

    def __init__(self, engine=False):
        Pays.__init__(self)
        EzPickle.__init__(self, engine)
        self.engine = (x for x in ()) if engine else None


class Locked(Pays):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.lock = threading.Lock()


class Connected(Pays):
    def __init__(self, late=1):
        super().__init__()
        self.base = sqlite3.connect(":memory:")
        self.base.execute(f"create table pays as select {late}")

    def reward(self):
        return 1 if self.episode < 1500 else self.base.execute("select * from pays").fetchone()[0]

    def close(self):
        self.base.close()


class Restless(Pays):
    """Holds what differs from one run to the next, and is the same task for all that."""

    def __init__(self):
        super().__init__()
        self.own, self.resets, self.names = np.random.default_rng(), 0, {"a", "b", "c"}

    def reset(self, *, seed=None, options=None):
        self.began, self.resets = time.perf_counter(), self.resets + 1
        SHARED["resets"] += 1
        self.coins = random.randrange(2), np.random.randint(2), self.own.integers(2)
        return super().reset(seed=seed)


class Awkward(Loading):
    """Hard to probe: it cannot be copied as it is, and it refuses some actions."""

    def __init__(self, path):
        super().__init__(path)
        self.lock, self.pattern = threading.Lock(), re.compile("a")
        self.demand = scipy.stats.poisson(3)
        self.forest = RandomForestRegressor(2, random_state=0).fit(np.eye(9), range(9))

    def step(self, action):
        if isinstance(action, np.integer):  # as a space's samples are
            raise RuntimeError("not allowed")
        return super().step(action)


class Unrepeatable(Loading):
    def reset(self, *, seed=None, options=None):
        self.coin = np.random.default_rng().integers(2)
        return super().reset(seed=seed)

    def step(self, action):
        return *super().step(action)[:3], bool(self.coin), {}


def frame(late):
    when = pd.date_range("2024-01-01", periods=2000, tz="UTC")
    return pd.DataFrame(
        {"pay": [1] * 1500 + [late] * 500, "when": when, "day": when.date, "who": "me"}
    )


def register(monkeypatch, cls):
    name = f"{cls.__name__}-v0"
    spec = gym.envs.registration.EnvSpec(name, cls, max_episode_steps=1)
    monkeypatch.setitem(gym.registry, name, spec)
    return name


def changed(env, **attributes):
    vars(env.unwrapped).update(attributes)
    return env
