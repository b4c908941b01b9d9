"""Other libraries' ways: Gymnasium's masks, wrappers and types, joblib's arrays, a GIF's delays."""

import itertools

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from PIL import Image, ImageSequence

import mlmdp
from mlmdp._runs.gif import GifRecorder
from mlmdp.features._actions import list_actions
from mlmdp.features._masks import JointMasks

OLD = gym.__version__.startswith("0.")


class Pick(gym.Env):
    """Three things can each be picked once. The second number of an action is its reward."""

    observation_space = spaces.MultiBinary(3)
    action_space = spaces.MultiDiscrete([3, 2])

    def __init__(self, form):
        self.form = form

    def action_masks(self):
        return np.r_[self.left, 1, 1].astype(bool)

    def _info(self):
        forms = {
            "tuple": (self.left.copy(), np.ones(2, np.int8)),
            "joined": self.action_masks(),
            "combinations": np.repeat(self.left, 2),
        }
        return {"action_mask": forms[self.form]} if self.form in forms else {}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.left = np.ones(3, np.int8)
        return self.left.copy(), self._info()

    def step(self, action):
        assert self.left[action[0]]
        self.left[action[0]] = 0
        return self.left.copy(), float(action[1]), not self.left.any(), False, self._info()


def pick(form, steps=3):
    return gym.wrappers.TimeLimit(Pick(form), steps)


def final_return(env, episodes=100, **options):
    return mlmdp.run(mlmdp.make_agent("ladder", env, 0), env, episodes, 0, **options).final_return


@pytest.mark.parametrize("form", ["tuple", "joined", "combinations", "method"])
def test_masks_for_multidiscrete(form):
    assert final_return(pick(form), masks=True) == 3


@pytest.mark.parametrize("form", ["tuple", "method"])
def test_random_play_obeys_the_masks_of_an_environment_that_insists(form):
    (env := Pick(form)).observation_space = spaces.Box(-np.inf, np.inf, (3,))
    agent = mlmdp.make_agent("lsvi-ucb", env, 0, horizon=3)
    assert mlmdp.run(agent, env, 5, 0, masks=True).steps == 15


@pytest.mark.parametrize("form", ["tuple", "joined"])
def test_an_agent_takes_those_masks_itself(form):
    agent, (obs, _) = mlmdp.make_agent("ladder", env := pick(form), 0), env.reset()
    after, reward, *_, info = env.step([0, 1])
    agent.learn(obs, 1, reward, after, 0, next_mask=(mask := info["action_mask"]))
    actions = [agent.act(after, 1, mask), *agent.act_batch([after] * 50, 1, [mask] * 50)]
    assert set(agent.actions[actions, 0]) == {1, 2}
    with pytest.raises(ValueError, match=r"does not fit actions of sizes \[3, 2\]"):
        agent.act(after, 1, [1, 1, 1])


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (spaces.MultiDiscrete([2, 2]), (np.int8([0, 1]), np.int8([1, 1]))),
        (spaces.MultiDiscrete([3, 2], start=[-1, 5]), (np.int8([1, 0, 1]), np.int8([0, 1]))),
        (spaces.MultiDiscrete([[2, 3]] * 2), ((np.int8([1, 0]), np.int8([0, 1, 1])),) * 2),
        (spaces.MultiBinary(3), np.int8([0, 2, 1])),
        (spaces.MultiBinary([2, 2]), np.int8([[1, 2], [2, 0]])),
    ],
)
def test_a_mask_allows_what_gymnasium_samples_under_it(space, mask):
    space.seed(0)
    actions = list_actions(space)
    sampled = {space.sample(mask).tobytes() for _ in range(100)}
    assert {action.tobytes() for action in actions[JointMasks(actions)(mask) != 0]} == sampled


def test_a_mask_that_fits_two_forms_is_warned_of():
    with pytest.warns(UserWarning, match="one for each combination"):
        mask = JointMasks(list_actions(spaces.MultiDiscrete([2, 2])))([0, 1, 1, 1])
    assert mask.tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize("form", ["tuple", "joined", "method"])
@pytest.mark.parametrize("same_step", [False, True])
@pytest.mark.parametrize("wrapper", ["", "RecordEpisodeStatistics", "DictInfoToList"])
def test_wrapped_vectors_with_masks(wrapper, same_step, form):
    modes = {"autoreset_mode": "SameStep"} if same_step and not OLD else {}
    env = gym.vector.SyncVectorEnv([lambda: pick(form, 2)] * 2, **modes)
    if wrapper and OLD:
        env = getattr(gym.wrappers, wrapper.replace("DictInfoToList", "VectorListInfo"))(env)
    elif wrapper:
        env = getattr(gym.wrappers.vector, wrapper)(env)
    assert final_return(env, masks=True) == 2


@pytest.mark.filterwarnings("error:a mask of")
def test_the_method_of_sb3_contrib_is_never_ambiguous():
    env = Highest(spaces.MultiBinary(2), [1, 1])
    env.action_masks = lambda: [True, False, True, True]  # the first bit must be 0
    assert (
        mlmdp.run(
            mlmdp.make_agent("uniform", env, 0, horizon=1), env, 40, 0, masks=True
        ).mean_return
        == 0
    )


def test_masks_in_a_data_frame():
    agent, masks = mlmdp.make_agent("ladder", pick("tuple"), 0), pd.DataFrame(np.eye(6)[[4, 1]])
    assert agent.act_batch([[1, 1, 1]] * 2, 0, masks).tolist() == [4, 1]


@pytest.mark.skipif(not OLD, reason="only Gymnasium 0.29 has these")
def test_wrappers_that_put_the_last_observation_aside():
    vector = gym.vector.SyncVectorEnv([lambda: pick("tuple")])
    with pytest.raises(ValueError, match="wrap the members"):
        final_return(gym.wrappers.TransformObservation(vector, lambda obs: 1 - obs))
    agent, seen = mlmdp.make_agent("ladder", env := pick("tuple", 1), 0), []
    agent.learn = lambda obs, action, reward, after, *rest: seen.append(after.sum())
    mlmdp.run(agent, gym.wrappers.AutoResetWrapper(env), 1, 0)
    assert seen == [2]


def test_make_vec():
    env = gym.make_vec("FrozenLake-v1", 2, "sync", is_slippery=False)
    assert final_return(env, 300) == 1


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_clipped_actions_keep_their_bounds():
    def pendulum():
        return gym.make("Pendulum-v1", max_episode_steps=5)

    envs = [gym.wrappers.RecordEpisodeStatistics(gym.wrappers.ClipAction(pendulum()))]
    envs.append(gym.vector.SyncVectorEnv([lambda: gym.wrappers.ClipAction(pendulum())] * 2))
    if not OLD:
        envs.append(gym.wrappers.vector.RecordEpisodeStatistics(envs[-1]))
        envs.append(gym.wrappers.vector.ClipAction(gym.vector.SyncVectorEnv([pendulum] * 2)))
    for env in envs:
        agent = mlmdp.make_agent("ladder", env, 0)
        assert agent.actions.ravel().tolist() == [-2, -1, 0, 1, 2]
        assert mlmdp.run(agent, env, 4, 0).steps == 20


class Highest(gym.Env):
    """It shows the highest value of its space, and pays for that as an action."""

    def __init__(self, space, highest):
        self.observation_space = self.action_space = space
        self.highest = np.array(highest, space.dtype)[()]

    def reset(self, seed=None, options=None):
        return self.highest, {}

    def step(self, action):
        assert action in self.action_space
        return self.highest, float(np.array_equal(action, self.highest)), True, False, {}


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
@pytest.mark.parametrize("kind", ["Discrete", "MultiDiscrete", "Box"])
def test_spaces_that_reach_the_end_of_a_narrow_type(kind, dtype):
    top = int(np.iinfo(dtype).max)
    if kind == "Discrete" and gym.__version__ < "1.2.2":
        pytest.skip("this Gymnasium's Discrete has one type")
    space = {
        "Discrete": lambda: spaces.Discrete(4, start=top - 3, dtype=dtype),
        "MultiDiscrete": lambda: spaces.MultiDiscrete([4], dtype, start=[top - 3]),
        "Box": lambda: spaces.Box(top - 3, top, (1,), dtype),
    }[kind]()
    env = gym.wrappers.TimeLimit(Highest(space, top if kind == "Discrete" else [top]), 1)
    assert final_return(env) == 1


def test_a_large_array_can_be_written_to_in_any_number_of_jobs():
    data = np.zeros(200_000)

    def make():
        data[0] = 1
        return mlmdp.envs.riverswim(horizon=3)

    one, two = (mlmdp.compare(make, ["ladder"], 2, 5, jobs=jobs) for jobs in (1, 2))
    assert one.runs["mean_return"].tolist() == two.runs["mean_return"].tolist()


@pytest.mark.parametrize(
    ("rate", "steps", "moving", "seconds"),
    [(30, 90, True, 3), (30, 900, True, 30), (60, 300, False, 5), (4, 3000, False, 600)],
)
def test_a_gif_lasts_as_long_as_its_episode_up_to_ten_minutes(
    rate, steps, moving, seconds, tmp_path
):
    env, shades = gym.Env(), itertools.count(0, moving)
    env.metadata = {"render_fps": rate}
    env.render = lambda: np.full((4, 4, 3), next(shades) % 251, np.uint8)
    recorder = GifRecorder(env)
    for step in range(steps + 1):
        recorder.watch(step == 0, step == steps)
    recorder.save(tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        total = sum(frame.info["duration"] for frame in ImageSequence.Iterator(gif))
    assert total == 1000 * (seconds + 1)  # the last frame is held for a second
