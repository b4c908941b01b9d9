"""Recording an episode as a GIF."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from mlmdp._support import files

MOST_FRAMES = 256
MOST_PIXELS = 400  # along the longer side
# A GIF counts a frame's delay in hundredths of a second, in 16 bits.
_LEAST_DELAY = 2  # viewers slow down a GIF whose frames are any shorter
_FINAL_DELAY = 100
_MOST_LENGTH = 60_000  # of the whole GIF, since Pillow adds up the delays of equal frames


class GifRecorder:
    """Keeps evenly spaced frames of the first episode, and draws no other."""

    def __init__(self, env: gym.Env) -> None:
        self._env = env
        self._frames: list[tuple[int, Image.Image]] = []  # each with its step
        self._every, self._steps, self._episodes = 1, 0, 0

    def watch(self, first: bool, last: bool) -> None:
        self._episodes += first
        if self._episodes == 1 and (last or self._steps % self._every == 0):
            try:
                pixels: Any = self._env.render()
            except gym.error.DependencyNotInstalled as error:
                raise ImportError(f"drawing needs a package that is missing: {error}") from None
            frame = Image.fromarray(pixels).convert("RGB")
            frame.thumbnail((MOST_PIXELS, MOST_PIXELS))
            self._frames.append((self._steps, frame))
            if len(self._frames) > MOST_FRAMES and not last:
                self._frames, self._every = self._frames[::2], 2 * self._every
        self._steps += 1

    def save(self, path: files.FilePath) -> None:
        rate = self._env.metadata.get("render_fps") or 30
        steps, (first, *rest) = zip(*self._frames, strict=True)
        per_step = min(100 / rate, _MOST_LENGTH / max(steps[-1], 1))
        # The times are rounded, and not the delays, so that the errors do not add up.
        delays = np.diff(np.round(np.multiply(steps, per_step))).clip(_LEAST_DELAY)
        with files.replacing(path) as file:
            first.save(
                file, "GIF", save_all=True, append_images=rest, loop=0,
                duration=[10 * int(delay) for delay in (*delays, _FINAL_DELAY)],
            )  # fmt: skip
