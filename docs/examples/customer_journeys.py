"""Go from a CSV file of customer journeys to a verdict and a saved policy.

The journeys are simulated, and written to journeys.csv as a shop's system might export them. The
script also writes journeys.png and journeys.policy.
"""

import numpy as np
import pandas as pd

import mlmdp

random, weeks = np.random.default_rng(0), []
going = pd.DataFrame({"customer": [f"C{i:04}" for i in range(3_000)]})
going["segment"] = random.choice(["private", "business"], len(going))
going["loyalty"] = random.normal(size=len(going))
for week in range(1, 7):
    n = len(going)
    contact = random.choice(["none", "newsletter", "discount"], n)
    # A discount sells now, but wears out loyalty. A newsletter sells nothing, but builds it.
    interest = going["loyalty"] - 1 + 1.2 * (contact == "discount")
    basket = random.gamma(4, np.where(going["segment"] == "business", 8, 5))
    profit = (random.logistic(size=n) < interest) * basket * np.where(contact == "discount", 0.8, 1)
    change = 0.5 * (contact == "newsletter") - 0.5 * (contact == "discount")
    loyalty = 0.85 * going["loyalty"] + change + random.normal(0, 0.3, n)
    churned = random.logistic(size=n) > 3 + 0.7 * loyalty
    weeks.append(going.assign(week=week, contact=contact, profit=profit, churned=churned))
    going = going.assign(loyalty=loyalty)[~churned]
pd.concat(weeks).round(2).to_csv("journeys.csv", index=False)

report = mlmdp.tables.evaluate(
    "journeys.csv", "contact", "profit", episode="customer", step="week", done="churned"
)
print(report)
report.plot("journeys.png")
report.agent.save("journeys.policy")

# Later, and elsewhere: what to send to this week's customers, and why.
customers = pd.DataFrame({"week": [1, 6], "segment": "private", "loyalty": 0.0})
customers["contact"] = mlmdp.tables.predict("journeys.policy", customers)
print(customers)
print(mlmdp.load("journeys.policy").explain({"segment": "private", "loyalty": 0.0}, step=0))
