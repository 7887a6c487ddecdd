"""From points, entries or foreign blocks to an H² matrix."""
