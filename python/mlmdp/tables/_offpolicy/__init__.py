"""Off-policy learning and evaluation from a log of bandit decisions.

docs/methods/off-policy.md gives the method. `evaluate` calls the modules in this order:

1. `log` reads the log. `totals` works out what weighted rows mean, and `decisions` which decisions
   are independent. The log then fits the `logging_policy`, which shows where each action has
   support, and runs the `log_checks` and `episode_detection`.
2. `action_features` reads the actions' features, if there are any.
3. `target_policy` wraps the policy to evaluate, if one is given. `policy_column` reads it from
   columns, `policy_function` runs it on the rows, and `policy_outputs` checks what either gives.
   `leakage` detects a model that was trained on these rows.
4. `logging_policy` estimates the propensities, if the log has none.
5. `cross_fitting` fits the `reward_model` once to all the rows, and once for each fold. It uses
   `propensity_weights` if the columns do not explain the logging.
6. `doubly_robust` turns the rows' scores into estimates and intervals.
7. `estimate_checks` looks for reasons to distrust those, and `report` states the verdicts.

`replay` has the public functions `replay` and `train`. They share step 1, and then give the rows to
an online agent.
"""
