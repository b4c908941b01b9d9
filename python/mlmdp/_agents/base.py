"""What every agent has besides `act` and `learn`, which it inherits from the core."""

from __future__ import annotations

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp._agents import memory_bounds, warm_start
from mlmdp._agents.spec import AgentSpec
from mlmdp._support import archive, checks
from mlmdp._support.explanation import Explanation
from mlmdp._support.files import FilePath
from mlmdp.features._kinds import Features, Function, _base, _resolve
from mlmdp.features._masks import JointMasks
from mlmdp_fast.common.learner import Learner
from mlmdp_fast.inputs.encoder import Encoder
from mlmdp_fast.lsvi.engine import Engine
from mlmdp_fast.lsvi.rule import Rule
from mlmdp_fast.runtime.agent import AgentCore

AnyAgent = TypeVar("AnyAgent", bound="Agent")
Constructor = TypeVar("Constructor", bound=Callable[..., None])


def keeps_keywords(constructor: Constructor) -> Constructor:
    """Note what the user gave, so that `verify` can let the reference work out the rest."""
    names = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def noting(self: Agent, *args: Any, **keywords: Any) -> None:
        checks.no_gamma(keywords, TypeError)
        constructor(self, *args, **keywords)
        self._given = dict(zip(names, args, strict=False)) | keywords
        del self._given["features"]

    return cast(Constructor, noting)


class Agent(AgentCore):
    """The interface that all agents but `Bandit` share.

    A bandit is an agent of horizon 1, and steps count from 0.
    """

    _spec: ClassVar[AgentSpec]
    _given: dict[str, Any]
    _chose_features = False  # whether `make_agent` chose them; a later release may choose others
    _chose_method = False  # whether it set `linear`, which earlier releases did not
    _threads: int | None = None  # not among the settings, since it changes no result

    def _start(
        self,
        features: Features,
        rule: Rule,
        settings: dict[str, Any],
        *,
        levels: int = 1,
        thresholds: tuple[float, ...] = (),
        encoder: Encoder | None = None,
        **engine: Any,
    ) -> None:
        """Build the LSVI engine. `settings` are the keywords that would build this agent again.

        The engine keeps one regression for each of `thresholds`, which are the squared norms above
        which the rule admits a sample. Without any, it keeps one, which takes all samples.
        """
        settings["seed"] = checks.seed(settings["seed"])
        encoder = encoder or features._encoder(unit_norm=True)
        rewards = settings.get("reward_range")
        engine.setdefault("ridge", settings.get("ridge"))
        core = Engine(
            rule,
            horizon=settings["horizon"],
            levels=len(thresholds) or 1,
            blocks=encoder.blocks,
            p=encoder.p,
            seed=checks.stream(settings["seed"], "agent"),
            random_ties=checks.ties(settings["ties"]) == "random",
            pooled=settings.get("stationary", False),
            replan_growth=settings.get("replan_growth", 0.0),
            half_life=settings.get("half_life"),
            after_end_reward=-rewards[0] / (rewards[1] - rewards[0]) if rewards else 0.0,
            **engine,
        )
        self._join(features, core, encoder, settings, levels, thresholds)

    def _join(
        self,
        features: Features,
        learner: Learner,
        encoder: Encoder,
        settings: dict[str, Any],
        levels: int,
        thresholds: tuple[float, ...] = (),
    ) -> None:
        """Attach a compiled learner, which `act` and `learn` then call."""
        function = features.function if isinstance(features, Function) else None
        self._attach(learner, encoder, function, settings.get("reward_range"))
        self._features, self._settings = features, settings
        self._levels, self._thresholds = levels, thresholds
        self._extras: dict[str, Any] = {}  # saved with the agent: an encoding, actions, spaces

    @property
    def features(self) -> Features:
        """How it turns an observation into a feature vector for each action."""
        return self._features

    @property
    def actions(self) -> NDArray[Any] | None:
        """What to give the environment for each action, if `make_agent` had to list them.

        That is for `MultiDiscrete`, `MultiBinary` and `Box` actions, and for any that it was given
        as `actions`; otherwise it is None.
        """
        if (listed := self._extras.get("actions")) is None:
            return None
        if np.dtype(listed["type"]).kind not in "biuf":
            raise ValueError("the actions are not numbers")
        return np.array(listed["values"], listed["type"])

    @property
    def _asked(self) -> dict[str, Any]:
        """Its keywords, as any release would have noted them for the same call."""
        return {k: v for k, v in self._given.items() if not (k == "linear" and self._chose_method)}

    @property
    def _was_given_actions(self) -> bool:
        return bool(self._extras.get("actions", {}).get("given"))

    def _joint_masks(self, masks: Any) -> Any:
        if not np.iterable(masks) or (actions := self.actions) is None:
            return masks
        if hasattr(masks, "__array__") and (masks := np.asarray(masks)).shape[1:] == (
            len(actions),
        ):
            return masks
        ranges = self._extras["actions"].get("ranges")
        return list(map(JointMasks(actions, ranges, list_first=True), masks))

    @property
    def horizon(self) -> int:
        """The paper's H: the most steps of an episode."""
        return self._engine.horizon

    @property
    def levels(self) -> int:
        """The paper's L: the number of regressions at each step."""
        return self._levels

    @property
    def alpha(self) -> float:
        """The confidence width that multiplies a norm; at step 0, if it varies with the step."""
        return float(self._locked(self._engine.current_alpha))

    @property
    def ridge(self) -> float:
        """The penalty of the ridge regressions."""
        return float(self._settings.get("ridge", 1.0))

    @property
    def stored(self) -> int:
        """The number of transitions that it has learned from, and not dropped.

        This is not a measure of memory: most are kept only as sums. See `memory`.
        """
        return self._engine.stored

    @property
    def counts(self) -> NDArray[np.int64]:
        """The samples of each regression, as (steps, levels); one row if steps are pooled."""
        return self._locked(self._engine.counts)

    @property
    def memory(self) -> int:
        """The bytes that the agent has reserved. Parts never written take no real memory."""
        return self._locked(self._engine.nbytes)

    def max_memory(self, n_actions: int | None = None, masks: bool = False) -> float:
        """A bound on the bytes that this agent can ever need; infinite if there is none.

        Parameters
        ----------
        n_actions : int, optional
            For dense features, the most actions that a state will have. By default, the
            most seen so far.
        masks : bool
            Whether one state may come with different masks, each of which is stored apart.
        """
        if not isinstance(engine := self._engine, Engine):
            return self._locked(engine.most_bytes)
        seen = max(self._most_actions, self._locked(engine.most_actions))
        n_actions = self.features.n_actions or n_actions or seen
        if not n_actions and self.horizon > 1:
            raise ValueError("the bound depends on the number of actions: pass n_actions")
        n_actions = checks.whole("n_actions", n_actions or 1000)
        return memory_bounds.bound(engine, self._encoder, n_actions, masks, self._most_samples())

    def _most_samples(self) -> list[float]:
        """A bound on the samples of each of a step's regressions."""
        # Rounding can lift a norm over its threshold by this much.
        lift = self.features.d * cast(Engine, self._engine).plan.grid
        return [
            memory_bounds.most_samples(self.features.d, threshold - lift, 1.00001 / self.ridge)
            for threshold in self._thresholds
        ] or [math.inf]

    def explain(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> Explanation:
        """Each action's estimate, width and phase, as `act` would see them.

        As with `act`, step 0 starts an episode: it brings the plan up to date.
        """
        return Explanation(*self._explain(obs, step, mask))

    def weights(self, step: int = 0) -> NDArray[np.float64]:
        """The weights that `act` uses at this step, as (levels, d).

        As with `act`, step 0 starts an episode: it brings the plan up to date.
        """
        return self._weights(step)

    def gram(self, step: int = 0) -> NDArray[np.float64]:
        """The Gram matrices of the samples so far, ridge included, as (levels, d, d)."""
        step = checks.whole("step", step, 0, self.horizon - 1)
        return self._locked(lambda: self._engine.grams(step))

    def frozen(self: AnyAgent) -> AnyAgent:
        """A copy that plans and acts without its bonus, and ignores `learn`.

        An agent that started from a log acts by the log's policy until it has fully taken over.
        """
        frozen = copy.copy(self)
        frozen._freeze()
        return frozen

    def _freeze(self) -> None:
        self._engine.freeze()
        self._guide = self._guide and self._guide.freeze()

    def _set_threads(self, threads: int | None) -> None:
        """Most agents use one thread, whatever they are allowed."""

    def save(self, path: FilePath) -> None:
        """Write the agent to a file, atomically, for `mlmdp.load`."""
        archive.write(path, *self._export())

    @property
    def _is_subclassed(self) -> bool:
        """Whether its class is a user's subclass of one of the library's agents."""
        return "_spec" not in vars(type(self))

    def _become(self, loaded: Agent, any_shape: bool = False) -> None:
        """Go on as a loaded agent, whose defaults may be those of an earlier release."""
        loaded._set_threads(self._threads)
        self._adopt(loaded, any_shape)
        if not self._is_subclassed:  # that release may have had another agent for the task
            self.__class__ = type(loaded)
        self._features, self._settings = loaded._features, loaded._settings
        self._levels, self._thresholds = loaded._levels, loaded._thresholds

    def _export(self) -> tuple[dict[str, Any], archive.Arrays]:
        arrays = self._locked(self._engine.export)
        described, plain = _base(self.features), {}
        for name, value in described._saved().items():
            if isinstance(value, np.ndarray):
                arrays["features." + name] = value
            else:
                plain[name] = value
        header = {
            "agent": self._spec.saved_name,
            "settings": self._settings,
            "features": {"kind": described._saved_name(), "values": plain},
            "function": isinstance(self.features, Function),
            "extras": self._extras,
            "names": self._names,
        }
        if (guide := self._guide) is not None:
            header["guide"], own = guide.export()
            arrays |= own
        return header, arrays

    def _import(self, arrays: archive.Arrays) -> None:
        self._engine.restore(arrays, self._encoder.row_per_slot)

    def __reduce__(self) -> tuple[Any, ...]:
        own = next(c for c in type(self).__mro__ if "_spec" in vars(c))
        arrays = self._locked(self._engine.export)
        settings = self._settings | ({} if self._threads is None else {"threads": self._threads})
        recipe = type(self), own, self.features, settings, arrays, self._names
        guide = () if self._guide is None else (self._guide.export(),)
        return _unpickle, recipe + guide, self.__dict__

    def __repr__(self) -> str:
        shown = ", ".join(f"{k}={v!r}" for k, v in self._settings.items() if v is not None)
        return f"{type(self).__name__}({self.features!r}, {shown})"


def _unpickle(
    cls: type[Agent],
    own: Any,
    features: Features,
    settings: dict[str, Any],
    arrays: Any,
    names: dict[str, Any] | None = None,
    guide: tuple[dict[str, Any], archive.Arrays] | None = None,
) -> Agent:
    """Pickles name this function, so it must keep its place and its arguments."""
    agent = cls.__new__(cls)
    own.__init__(agent, features, **settings)
    agent._import(arrays)
    agent._names, agent._guide = names, guide and warm_start.restore(*guide)
    return agent


class Uniform(Agent):
    """A baseline that picks uniformly among the allowed actions, and learns nothing."""

    _spec = AgentSpec("uniform", None, episodic=True, tuned_by_alpha=False)

    @keeps_keywords
    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        *,
        seed: int | None = None,
        ties: str = "random",
    ) -> None:
        settings = {"horizon": checks.whole("horizon", horizon), "seed": seed, "ties": ties}
        features = _resolve(features)
        self._start(features, Rule(), settings, encoder=features._encoder(False), ridge=1.0)

    def _most_samples(self) -> list[float]:
        return [0]
