"""Saving and loading. docs/format.md describes what is stored."""
