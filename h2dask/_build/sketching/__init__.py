"""Adaptive sketching: a construction from entries and products with random blocks."""
