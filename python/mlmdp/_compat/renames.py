"""The former names of classes and attributes, which old pickles and checkpoints still use.

A pickle names a class by its module, and holds an object's attributes by name. A checkpoint's
digest of a task includes both kinds of name for every object that the task holds. So a class that
a release could pickle needs a line here when it moves or is renamed, and so does an attribute.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

# Each maps "module:class" before a release to "module:class" now. A module that begins with a
# dot is in mlmdp.
_BEFORE_0_2 = {
    "._compare:Comparison": "._runs.comparison:Comparison",
    "._result:Curve": "._runs.result:Curve",
    "._result:Result": "._runs.result:Result",
    "._verify:Difference": "._runs.lockstep:Difference",
    ".adapters._coba:_Vectoriser": ".features._hashed:Hashed",
}
_BEFORE_0_3 = {
    "._agents.application:Bandit": "._agents.bandit:Bandit",
    "._agents.application:Choice": "._agents.bandit:Choice",
    "._agents.bandits:EXPL3": "._agents.linear_bandits:EXPL3",
    "._agents.bandits:LinUCB": "._agents.linear_bandits:LinUCB",
    "._agents.bandits:SupLinUCB": "._agents.linear_bandits:SupLinUCB",
    "._agents.bandits:SupLinUCBVar": "._agents.linear_bandits:SupLinUCBVar",
    "._agents.episodic:LSVIUCB": "._agents.lsvi_baselines:LSVIUCB",
    "._agents.episodic:RLSVI": "._agents.lsvi_baselines:RLSVI",
    "._agents.episodic:SupLSVIUCB": "._agents.sup_lsvi_ucb:SupLSVIUCB",
    "._agents.policy:Policy": "._agents.learned_policy:Policy",
    ".features._kinds:Waves": ".features._kinds:FourierExpansion",
    ".reference._bandits:EXPL3": ".reference._linear_bandits:EXPL3",
    ".reference._bandits:LinUCB": ".reference._linear_bandits:LinUCB",
    ".reference._bandits:SupLinUCB": ".reference._linear_bandits:SupLinUCB",
    ".reference._bandits:SupLinUCBVar": ".reference._linear_bandits:SupLinUCBVar",
    ".reference._baselines:LSVIUCB": ".reference._lsvi_baselines:LSVIUCB",
    ".reference._baselines:RLSVI": ".reference._lsvi_baselines:RLSVI",
    ".reference._box_features:Bends": ".reference._adaptive_features:AdaptiveFeatures",
    ".reference._box_ladder:BoxLadder": ".reference._fitted_q:FittedQIteration",
    ".reference._box_ladder:Point": ".reference._fitted_q:Point",
    ".reference._ladder_sums:Columns": ".reference._ladder_samples:ColumnPenalty",
    ".reference._ladder_sums:Weighed": ".reference._ladder_samples:WeightedSamples",
    ".tables._encoding:Rows": ".tables._encoding.row_encoder:RowEncoder",
    ".tables._logs:Replay": ".tables._offpolicy.replay:Replay",
    ".tables._report:Evaluation": ".tables._offpolicy.report:Evaluation",
    # No pickle names these, but a digest can.
    "mlmdp_fast.chooser:Chooser": "mlmdp_fast.bandit.core:BanditCore",
    "mlmdp_fast.model:Model": "mlmdp_fast.runtime.finite_mdp:MDPSampler",
    "mlmdp_fast.model:SwitchingModel": "mlmdp_fast.runtime.finite_mdp:SwitchingMDPSampler",
}
# For each class, under its present name: attributes before release 0.3.0, and their names now. The
# class must take `set_state` as its `__setstate__`, or call it from its own, and must not use an
# old name again. An entry also holds for subclasses.
_ATTRIBUTES_BEFORE_0_3 = {
    ".features._boxes:Adaptive": {"_bends": "_n_per_kind"},
    ".reference._adaptive_features:AdaptiveFeatures": {"count": "n_per_kind", "mean": "centre"},
    ".reference._fitted_q:FittedQIteration": {
        "_after_end": "_terminal_value",
        "_bends": "_adaptive",
        "_curious": "_seeks_novelty",
        "_dashes": "_repeats",
        "_ends": "_value_range",
        "_fixed": "_fixed_alpha",
        "_level": "_offset",
        "_mass": "_sample_weights",
        "_patterns": "_noise_samples",
        "_perilous": "_ends_cost_most",
        "_played": "_noisy_weights",
        "_roughness": "_error_model",
        "_taken": "_weights_by_action",
        "_unit": "_reward_scale",
        "_use": "_utility",
    },
    ".reference._fitted_q:Point": {"born": "episode"},
    ".reference._ladder:LadderUCB": {
        "_bias": "_shrinkage_bias",
        "_eventful": "_rewards_differ",
        "_noise": "_residual_variance",
        "_origin": "_offset",
        "_patience": "_min_visits",
        "_pull": "_penalty_strength",
        "_rate": "_best_ongoing",
        "_share": "_samples_per_weight",
        "_unit": "_reward_span",
    },
    ".reference._ladder_samples:ColumnPenalty": {"spreads": "variances"},
    ".reference._lsvi_baselines:RLSVI": {"_reach": "_cutoff_width"},
}
# These modules still exist, and call `forward_old_names` themselves.
_SURVIVING = ("mlmdp.adapters._coba", "mlmdp.features._kinds", "mlmdp.tables._encoding")


def _parse(address: str) -> tuple[str, str]:
    module, name = address.split(":")
    return "mlmdp" + module if module.startswith(".") else module, name


_NEW_NAMES = {_parse(old): _parse(new) for old, new in (_BEFORE_0_2 | _BEFORE_0_3).items()}
# Release 0.2.0 was the first whose digests held names.
_ORIGINAL_NAMES = {_parse(new): _parse(old) for old, new in _BEFORE_0_3.items()}
_ORIGINAL_NAMES[_parse("._agents.fitted_q:FittedQIteration")] = _parse("._agents.ladder:LadderUCB")
_NEW_ATTRIBUTES = {_parse(address): names for address, names in _ATTRIBUTES_BEFORE_0_3.items()}


def forward_old_names(module: str) -> None:
    """Let pickles find in this module the classes that it once held."""

    def forward(name: str) -> Any:
        if (module, name) not in _NEW_NAMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, new_name = _NEW_NAMES[module, name]
        return getattr(importlib.import_module(home), new_name)

    vars(sys.modules.setdefault(module, types.ModuleType(module)))["__getattr__"] = forward


def stand_in_for_old_modules() -> None:
    """Let pickles import the modules that no longer exist."""
    for module in {module for module, _ in _NEW_NAMES}.difference(_SURVIVING):
        forward_old_names(module)


def original_name(cls: type) -> tuple[str, str]:
    """The module and the name by which saved files and checkpoints know a class."""
    today = cls.__module__, cls.__qualname__
    return _ORIGINAL_NAMES.get(today, today)


def _renamed_attributes(cls: type) -> dict[str, str]:
    """From old names to new, for a class and its bases."""
    return {
        old: new
        for base in cls.__mro__
        for old, new in _NEW_ATTRIBUTES.get((base.__module__, base.__qualname__), {}).items()
    }


def set_state(self: Any, state: Any) -> None:
    """A `__setstate__` that does what pickle would, but gives old attributes their new names."""
    # The state is a pair if a subclass has slots.
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    new_names = _renamed_attributes(type(self))
    vars(self).update({new_names.get(name, name): x for name, x in (attributes or {}).items()})
    for name, value in slots.items():
        setattr(self, name, value)


def with_original_names(cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes, in the same order, under the names by which checkpoints know them."""
    old_names = {new: old for old, new in _renamed_attributes(cls).items()}
    return {old_names.get(name, name): value for name, value in attributes.items()}
