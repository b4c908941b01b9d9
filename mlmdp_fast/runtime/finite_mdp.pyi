import numpy as np
from numpy.typing import NDArray

class MDPSampler:
    episodes: int
    def __init__(
        self,
        transitions: NDArray[np.float64],
        rewards: NDArray[np.float64],
        start: NDArray[np.float64],
        horizon: int,
        noise: NDArray[np.float64] | None,
        terminal: NDArray[np.bool_] | None,
        *more: int,
    ) -> None: ...
    def extreme_rewards(self) -> tuple[float, float]: ...
    def reset(self, generator: np.random.BitGenerator) -> int: ...
    def step(
        self, generator: np.random.BitGenerator, step: int, state: int, action: int
    ) -> tuple[int, float]: ...

class SwitchingMDPSampler(MDPSampler): ...
