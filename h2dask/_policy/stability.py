"""How far rounding may be magnified in pivoting, and how long Krylov steps go on."""

# A complex symmetric pivot is at least this share of the largest entry in its column, which bounds
# each step's growth as in threshold pivoting.
LEAST_PIVOT = 0.3
# A panel's rows may have squares of up to the first times the matrix's norm, which a definite
# matrix never passes, and may cost the second share of the digits. Other directions are deferred.
MOST_GROWTH, MOST_DIGITS_LOST = 10, 0.25
MOST_DEFERRALS = 4  # rounds of that, after which the whole cluster is left to its parent
GRAM_MARGIN = 256  # times a Gram matrix's rounding, below which a squared threshold takes an SVD

CG_STEPS, GMRES_STEPS = 50, 20  # before a restart; GMRES keeps two vectors for each
MOST_CYCLES = 20  # restarts; each must gain a share of the residual, so this only ends a slow crawl
PATIENCE = 28  # steps that cost about as much as a tighter factor and its own steps
