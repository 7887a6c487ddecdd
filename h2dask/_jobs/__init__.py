"""Whole jobs, from points to an answer or to a forecast of what it will cost."""
