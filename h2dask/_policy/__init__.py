"""What is decided: thresholds, precision, storage, sampling and leaf size.

Choices follow counts and fixed rates, never a clock, so that every run makes the same ones. The
layers above carry out the frozen plans of `plans.py`. Which clusters are near, in a ring or far is
geometry, and is settled below, in `_structure`.
"""
