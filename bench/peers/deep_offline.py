"""Trains d3rlpy's DiscreteCQL or DiscreteBC, for `offline.py`: deep_offline.py METHOD LOG SEED.

LOG is an index into `control_logs.LOGS`. It prints the policy's mean return, and the CPU seconds of
the training alone.
"""

import json
import sys
import time

import d3rlpy
import numpy as np
import torch
from families import control_logs

STEPS = {"CQL": 20_000, "BC": 10_000}

method, seed = sys.argv[1], int(sys.argv[3])
task, share, rows = control_logs.LOGS[int(sys.argv[2])]
torch.set_num_threads(1)
d3rlpy.seed(seed)
episodes = [
    d3rlpy.dataset.Episode(
        one["observations"][:-1].astype(np.float32), one["actions"][:, None],
        one["rewards"][:, None].astype(np.float32), bool(one["terminations"][-1]),
    )
    for one in control_logs.log(task, share, seed, rows)
]  # fmt: skip
dataset = d3rlpy.dataset.create_infinite_replay_buffer(episodes, env=control_logs.make(task))
scaler = d3rlpy.preprocessing.StandardObservationScaler()
if method == "CQL":
    config = d3rlpy.algos.DiscreteCQLConfig(observation_scaler=scaler, target_update_interval=500)
else:
    config = d3rlpy.algos.DiscreteBCConfig(observation_scaler=scaler)
learner, began = config.create(), time.process_time()
learner.fit(
    dataset, STEPS[method], STEPS[method], show_progress=False,
    logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
)  # fmt: skip
seconds = time.process_time() - began
played = control_logs.trial(task, lambda obs, step: int(learner.predict(obs[None])[0]), seed)
print(json.dumps({"return": played, "seconds": seconds}))
