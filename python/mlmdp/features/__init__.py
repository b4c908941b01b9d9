"""How an agent turns an observation into a feature vector for each action."""

from mlmdp.features._kinds import Dense, Features, Fourier, Function, OneHot, PerAction, Table

__all__ = ["Dense", "Features", "Fourier", "Function", "OneHot", "PerAction", "Table"]
