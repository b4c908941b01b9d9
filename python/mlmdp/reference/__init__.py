"""Every agent written again in plain NumPy, to be read beside the paper and the methods pages.

These references keep every sample that they learn from, solve each regression from those samples
with whole matrices, and share no arithmetic with the compiled core. `mlmdp.verify` plays an agent
beside its reference, and reports their first difference.
"""

from mlmdp.reference._bandit.agent import Bandit
from mlmdp.reference._fitted_q import FittedQIteration
from mlmdp.reference._ladder import LadderUCB
from mlmdp.reference._linear_bandits import EXPL3, LinUCB, SupLinUCB, SupLinUCBVar
from mlmdp.reference._lsvi_baselines import LSVIUCB, RLSVI
from mlmdp.reference._offline.policy import OfflinePolicy
from mlmdp.reference._sup_lsvi_ucb import SupLSVIUCB

__all__ = [
    "EXPL3",
    "LSVIUCB",
    "RLSVI",
    "Bandit",
    "FittedQIteration",
    "LadderUCB",
    "LinUCB",
    "OfflinePolicy",
    "SupLSVIUCB",
    "SupLinUCB",
    "SupLinUCBVar",
]
