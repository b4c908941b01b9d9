"""Labelled tables as bandits, and logs of past decisions."""

from mlmdp.tables._evaluate import evaluate
from mlmdp.tables._labelled import LabelledTable
from mlmdp.tables._logs import Replay, replay, train
from mlmdp.tables._predict import predict
from mlmdp.tables._report import Evaluation

__all__ = ["Evaluation", "LabelledTable", "Replay", "evaluate", "predict", "replay", "train"]
