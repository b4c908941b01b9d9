"""`mlmdp.diagnose`: how far a task is from linear in its features. See docs/methods/diagnosis.md.

From a model, `assumption_bounds` bounds eps_mis, and `exact_lsvi` finds the return that is lost.
From episodes, `bellman_error` measures what a `richer_model` predicts of the Bellman error.
"""
