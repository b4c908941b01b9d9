# Learning a policy from logged episodes, with the critics of fitted Q-iteration.
