"""Learning and valuing a policy from logged episodes. docs/methods/offline.md gives the method.

1. `reading` and `observations` check a Minari dataset or a sequence of mappings, and make the flat
   arrays of `log`. A table takes another way there, through `tables/_offpolicy/episode_table.py`.
2. `fitting` fits the clones and the critics of a policy. `warm_start` makes that an agent's guide.
3. `target_policy` finds the actions of a policy that the user gives, and `leakage` recognises one
   that was fitted to this log.
4. `valuation` estimates a policy's value. It asks `support` which steps speak for the policy, and
   `doubly_robust` for an estimate on each of the `bases`.
"""
