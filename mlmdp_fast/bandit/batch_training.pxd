from mlmdp_fast.bandit.batch_parsing cimport ValueBatch
from mlmdp_fast.bandit.trainer cimport Trainer


cdef int update_batch(Trainer trainer, ValueBatch contexts, object rows, list identifiers,
                      object actions, object rewards, object weights, list features) except -1
