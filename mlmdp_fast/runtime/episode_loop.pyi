import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.inputs.encoder import Encoder
from mlmdp_fast.runtime.agent import AgentCore
from mlmdp_fast.runtime.finite_mdp import MDPSampler
from mlmdp_fast.runtime.run_statistics import RunStatistics

class EpisodeLoop:
    def __init__(
        self,
        agent: AgentCore,
        encoder: Encoder,
        mdp: MDPSampler,
        gaps: NDArray[np.float64],
        statistics: RunStatistics,
    ) -> None: ...
    def play(self, generator: np.random.BitGenerator, effort: int) -> None: ...
