"""The H² matrix and what is done with it short of factoring."""
