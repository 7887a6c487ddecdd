"""The parts of `projection.py`: a model of the steps, and two stages for them to act on."""
