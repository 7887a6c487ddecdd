"""Algorithm 3, Krylov steps, and the checks behind `factorize`, `solve` and `forecast`."""
