"""How accurately kriging computes each thing, and why.

A threshold's ratio is to s, the small end of the spectrum, as in `thresholds.py`. Errors are
relative root mean squares.
"""

import numpy as np

DEFAULT_NUGGET = 1e-6  # of the prior variance; it keeps close sites from making K singular

# So few sites are cheap at any accuracy, and users compare them with dense algebra.
FEW_SITES, FEW_SITES_RATIO = 8192, 2e-6

# A fit's residual: of the values' rough part, which is what kriging cannot predict, but between
# these fractions of the whole.
ROUGH_RTOL, LEAST_RTOL, MOST_RTOL = 5e-4, 1e-6, 5e-5
# Fits, means and slopes are checked on so many exact rows, against the size of the detrended
# values. The first error warns. The second raises, as hardly better than the trend alone.
CHECKED_ROWS, DOUBTFUL_ERROR, USELESS_ERROR = 256, 1e-3, 0.5
INTERPOLATION_SLACK = 4  # a map's interpolated cell may err so many times as much as a product

LIKELIHOOD_RATIO = 0.5  # over √n. A log-likelihood errs by ratio √n / 10, and a search bears 0.05.
# Gains in log-likelihood that are not worth another factorization: for many sites, and for few.
LEAST_GAIN, LEAST_GAIN_FOR_FEW = 0.1, 5e-4
# Gains that end a climb on Vecchia's likelihood. The wide search only ranks starts, and the close
# one only leads to the first factorization. But for a dense likelihood, its maximum is the answer.
WIDE_GAIN, CLOSE_GAIN, DENSE_GAIN = 0.03, 0.02, 1e-6

# Limits against a slip of the finger. So many simulations leave a sampling error of 0.07%.
MOST_SIMULATIONS, MOST_SAMPLES = 10**6, 10**7
MOST_EXACT = 4096  # sites or targets, up to which exact variances are about as cheap as estimates
DRAWS = 32  # which give the far sites' part of a variance to a quarter of itself, and it is small
STD_ERROR = 0.005  # the goal of estimated deviations at targets; a larger error warns
LEAVE_ONE_OUT_ERROR, LEAVE_ONE_OUT_TOLERATED = 0.01, 0.02  # their goal at sites, and what warns

# Targets have no nugget, so a simulation's joint matrix needs a little noise there to be definite.
JITTER_FACTOR = 1e-3  # of the least posterior variance among a few targets
LEAST_JITTER = 100 * np.finfo(float).eps  # of the norm, to stay above rounding
SIMULATION_RATIO = 1e-3  # that matrix's threshold, over that variance or s, whichever is less
