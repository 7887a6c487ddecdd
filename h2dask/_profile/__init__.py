"""What the meters recorded, for people: totals, verdicts, a table, files and plots."""
