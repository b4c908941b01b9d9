from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp_fast.common.learner import Learner
from mlmdp_fast.common.locking import Lockable
from mlmdp_fast.inputs.encoder import Encoder

class AgentCore(Lockable):
    _encoder: Encoder
    _most_actions: int
    _names: dict[str, Any] | None
    _guide: Any
    def act(self, obs: Any, step: SupportsIndex = 0, mask: ArrayLike | None = None) -> int: ...
    def learn(
        self,
        obs: Any,
        action: SupportsIndex,
        reward: SupportsFloat,
        next_obs: Any = None,
        step: SupportsIndex = 0,
        mask: ArrayLike | None = None,
        next_mask: ArrayLike | None = None,
    ) -> None: ...
    def act_batch(self, obs: Any, step: ArrayLike = 0, mask: Any = None) -> NDArray[np.int64]: ...
    def learn_batch(
        self,
        obs: Any,
        action: ArrayLike,
        reward: ArrayLike,
        next_obs: Any = None,
        step: ArrayLike = 0,
        mask: Any = None,
        next_mask: Any = None,
    ) -> None: ...
    def _attach(
        self,
        engine: Learner,
        encoder: Encoder,
        function: Callable[[Any], Any] | None,
        reward_range: tuple[float, float] | None,
    ) -> None: ...
    def _replace_engine(self, engine: Learner) -> None: ...
    def _adopt(self, other: AgentCore, any_shape: bool = False) -> None: ...
    def _joint_masks(self, masks: Any) -> Any: ...
    def _tied_actions(self, obs: Any, mask: ArrayLike | None) -> list[int]: ...
    def _explain(self, obs: Any, step: int, mask: ArrayLike | None) -> tuple[Any, ...]: ...
    def _weights(self, step: int) -> NDArray[np.float64]: ...
