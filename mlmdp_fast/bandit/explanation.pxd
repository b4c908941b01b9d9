from mlmdp_fast.bandit.feature_index cimport FeatureIndex
from mlmdp_fast.bandit.parsing cimport Offer
from mlmdp_fast.bandit.scoring cimport Scorer


cdef tuple explain(Scorer scorer, dict values, Offer offer)
cdef tuple known_keys(FeatureIndex columns)
