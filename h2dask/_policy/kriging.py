"""How accurately kriging computes each thing, and why.

A threshold's ratio is to s, the small end of the spectrum, as in `thresholds.py`. Errors are
relative root mean squares.
"""

import numpy as np

# A nugget that is left out is estimated, but is at least this fraction of the prior variance, which
# keeps close sites from making K singular. With fewer sites than the second, that is all it is.
LEAST_NUGGET, SITES_FOR_NUGGET = 1e-6, 8
# It is estimated beside a free variance. If the given one is off by more than this factor, the
# nugget follows it, since only their ratio shapes the map.
VARIANCE_SLACK = 2.0
UNLIKE_OUTPUTS = 3.0  # a ratio of two outputs' deviations that one variance cannot serve

# A richer model must gain Schwarz's penalty for its parameters, and this much besides.
CLEAR_GAIN = 2.5
# What each other Matérn order must gain on 3/2. The Gaussian overshoots where it extrapolates.
ORDER_CHARGES = {0.5: 0.5, 2.5: 0.5, np.inf: 2.0}
# Past this skewness or kurtosis, a Gaussian likelihood rewards any model that isolates the
# outliers, so models are compared on normal scores.
MOST_SKEWNESS, MOST_KURTOSIS = 1.0, 5.0

FEW_SITES_RATIO = 2e-6  # few sites are cheap at any accuracy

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
# Each parameter costs a factorization, so with more than these Vecchia's maximum stands.
MOST_TRIED, MOST_TRIED_FOR_FEW = 4, 8
# Gains that end a climb on Vecchia's likelihood. The wide search only ranks starts, and the close
# one only leads to the first factorization. But for a dense likelihood, its maximum is the answer.
WIDE_GAIN, CLOSE_GAIN, DENSE_GAIN = 0.03, 0.02, 1e-6

# Limits against a slip of the finger. So many simulations leave a sampling error of 0.07%.
MOST_SIMULATIONS, MOST_SAMPLES = 10**6, 10**7
# A block's quadrature may err by this fraction of the variance that data leave in the block. It has
# at most so many nodes; and with a transform, which needs a variance at each, the second.
BLOCK_ERROR, MOST_NODES, MOST_TRANSFORMED_NODES = 0.003, 512, 27
BLOCK_SIMULATIONS = 1000  # for the deviation of a block's mean under a transform
DRAWS = 32  # which give the far sites' part of a variance to a quarter of itself, and it is small
DRAWS_SLACK = 10  # so their sums at the targets may err so many times as much as the means
STD_ERROR = 0.005  # the goal of estimated deviations at targets; a larger error warns
LEAVE_ONE_OUT_ERROR, LEAVE_ONE_OUT_TOLERATED = 0.01, 0.02  # their goal at sites, and what warns

# Targets have no nugget, so a simulation's joint matrix needs a little noise there to be definite.
JITTER_FACTOR = 1e-3  # of the least posterior variance among a few targets
LEAST_JITTER = 100 * np.finfo(float).eps  # of the norm, to stay above rounding
SIMULATION_RATIO = 1e-3  # that matrix's threshold, over that variance or s, whichever is less
