"""What is decided: thresholds, precision, storage, sampling, admissibility and leaf size.

Choices follow counts and fixed rates, never a clock, so that every run makes the same ones. The
layers above carry out the frozen plans of `plans.py`.
"""
