"""From a model and its observations to means, deviations and draws at targets."""
