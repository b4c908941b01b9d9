"""Upper bounds on the samples that an agent can store and on its bytes, for `max_memory`."""

from __future__ import annotations

import math

from mlmdp_fast.common.states import state_bytes
from mlmdp_fast.inputs.encoder import Encoder
from mlmdp_fast.lsvi.engine import Engine, fixed_bytes
from mlmdp_fast.lsvi.incremental.certificates import certificate_bytes
from mlmdp_fast.lsvi.sample_store import edge_bytes

# A full array is replaced by one 1.5 times as large, and both exist while it is copied.
_GROWTH = 2.5


def most_samples(d: int, threshold: float, first_norm: float) -> float:
    """How many samples can each have a squared norm above `threshold` when they arrive.

    Each multiplies the Gram matrix's determinant by more than 1 + threshold, and n samples can
    multiply it by at most (1 + n * first_norm / d)^d. `first_norm` bounds the squared norm of a
    sample before any has been stored.
    """
    if first_norm <= threshold:
        return 0
    n = 1e300 / max(first_norm, 1)
    for _ in range(60):  # every iterate is above the root
        n = d * math.log1p(n * first_norm / d) / math.log1p(threshold)
    return math.ceil(n)


def bound(
    engine: Engine,
    encoder: Encoder,
    n_actions: int,
    masks: bool,
    samples: list[float],
    growth: float = _GROWTH,
    n_states: int = 0,
) -> float:
    """The most bytes that an engine can take, if level l stores at most samples[l] samples.

    `n_states` is the number of states, where that is known and the encoder does not know it.
    """
    ridge, horizon = engine.ridge, engine.plan.horizon
    n_rows = n_actions if encoder.row_per_slot else 1
    state = state_bytes(ridge.stride, ridge.levels, n_rows, n_actions) + 40
    masks_per_state = 2.0 ** min(n_actions, 500) if masks else 1
    states = min(sum(samples), (n_states or encoder.n_states) * masks_per_state or math.inf)
    edges = sum(min(n, ridge.blocks * (states + 1)) + 1 for n in samples)
    store = (states + 1) * state + edges * (edge_bytes(ridge.stride) + 16)
    store += engine.rule.most_bytes(states + 1, edges, n_actions)
    total: float = (
        fixed_bytes(horizon, ridge.groups, ridge.levels, ridge.blocks, ridge.p) + 3 * state
    )
    once = 0.0
    total += engine.outliers.nbytes() if engine.outliers else 0
    if engine.incremental:
        once, growing = certificate_bytes(
            ridge.levels, ridge.blocks, ridge.stride, n_actions, states, edges
        )
        store += growing
    if horizon > 1:
        total += (growth * store + once) * min(ridge.groups, horizon - 1)
    return math.ceil(total) if math.isfinite(total) else math.inf
