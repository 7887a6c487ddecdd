"""The true matrix as a source of entries, and how tasks and compiled loops get them."""
