"""Times one of rejax's agents until it reaches a mark: compiled_jax.py METHOD TASK MARK SEED...

It prints the seconds of compiling, and for each seed the CPU seconds of training, or null if the
agent's budget of steps ran out first. Evaluation is not timed.
"""

import json
import os
import sys
import time
from typing import Any

import jax
import rejax
from rejax.evaluate import evaluate
from workloads import EVALUATION_EPISODES, EVALUATION_STEPS

# Each agent has the settings of rejax's own file for the task, in its folder configs/gymnax.
PPO = {
    "agent_kwargs": {"activation": "tanh"}, "num_envs": 5, "num_steps": 100, "num_epochs": 5,
    "num_minibatches": 5, "learning_rate": 7.5e-4, "max_grad_norm": 0.5, "total_timesteps": 100_000,
}  # fmt: skip
DQN = {
    "agent": "DuelingQNetwork", "num_envs": 10, "buffer_size": 10_000, "fill_buffer": 1_000,
    "batch_size": 100, "max_grad_norm": 10, "learning_rate": 1e-3, "num_epochs": 5,
    "total_timesteps": 100_000, "exploration_fraction": 0.5,
}  # fmt: skip
PQN = {
    "num_envs": 16, "num_steps": 128, "num_minibatches": 16, "max_grad_norm": 10, "num_epochs": 5,
    "learning_rate": 3e-4, "total_timesteps": 524_288, "exploration_fraction": 0.5,
}  # fmt: skip
CHANGES = {
    ("DQN", "CartPole-v1"): {"buffer_size": 50_000, "fill_buffer": 5_000, "polyak": 0.98},
    ("PPO", "Acrobot-v1"): {"normalize_observations": True},
    ("DQN", "Acrobot-v1"): {"target_update_freq": 200},
    ("PPO", "MountainCar-v0"): {
        "num_envs": 10, "num_steps": 20, "learning_rate": 2.5e-4, "gae_lambda": 0.98, "ent_coef": 0,
    },
    ("DQN", "MountainCar-v0"): {
        "agent_kwargs": {"activation": "tanh"}, "num_envs": 5, "learning_rate": 5e-3, "gamma": 1.0,
        "target_update_freq": 200,
    },
}  # fmt: skip
METHODS = {"PPO": (rejax.PPO, PPO), "DQN": (rejax.DQN, DQN), "PQN": (rejax.PQN, PQN)}


def measure(method: str, task: str, mark: float, seeds: list[int]) -> dict[str, Any]:
    cls, settings = METHODS[method]
    agent = cls.create(env=task, **settings | CHANGES.get((method, task), {}))
    steps = agent.num_envs * getattr(agent, "num_steps", 1)
    iterations = -(-EVALUATION_STEPS // steps)

    # rejax makes a new class for each state, which would be compiled anew for each seed.
    layout = jax.tree.structure(agent.init_state(jax.random.PRNGKey(0)))

    @jax.jit
    def start(key: Any) -> Any:
        return jax.tree.leaves(agent.init_state(key))

    @jax.jit
    def train(leaves: Any) -> Any:
        def iterate(_: Any, state: Any) -> Any:
            return agent.train_iteration(state)

        return jax.tree.leaves(jax.lax.fori_loop(0, iterations, iterate, layout.unflatten(leaves)))

    @jax.jit
    def mean_return(leaves: Any, key: Any) -> Any:
        act = agent.make_act(layout.unflatten(leaves))
        return evaluate(act, key, agent.env, agent.env_params, EVALUATION_EPISODES)[1].mean()

    began = time.process_time()
    jax.block_until_ready(train(start(jax.random.PRNGKey(0))))
    compiling = time.process_time() - began
    # The state's types may change with the first iteration, and that too must be compiled now.
    jax.block_until_ready(train(train(start(jax.random.PRNGKey(0)))))

    def seconds(seed: int) -> float | None:
        key, evaluation_key = jax.random.split(jax.random.PRNGKey(seed))
        state, total = jax.block_until_ready(start(key)), 0.0
        for _ in range(0, agent.total_timesteps, iterations * steps):
            began = time.process_time()
            state = jax.block_until_ready(train(state))
            total += time.process_time() - began
            if mean_return(state, evaluation_key) >= mark:
                return total
        return None

    return {"compiling": compiling, "seconds": [seconds(seed) for seed in seeds]}


if __name__ == "__main__":
    # JAX sizes its pools of threads, on first use, by the cores that the process may use.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    method, task, mark, *seeds = sys.argv[1:]
    print(json.dumps(measure(method, task, float(mark), list(map(int, seeds)))))
