"""The default construction, by interpolative decomposition against a sample of the far field."""
