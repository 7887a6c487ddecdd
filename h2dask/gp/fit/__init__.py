"""From observations to a model: the likelihood, its maximum, and the choice among models."""
