"""How much of a far field a build samples, and how many exact rows and columns check it."""

import math
from typing import NamedTuple


class Oversampling(NamedTuple):
    """How many columns to sample, in multiples of a cluster's candidates and a few more."""

    ring: float  # infinite to read it in full
    outer: float  # of the nearest list; each ancestor's gets less
    attempts: float = math.inf  # after which a skeleton stands, even if it fails its test
    # The same two, for a cluster so narrow that the kernel changes little across it.
    flat_ring: float = math.inf
    flat_outer: float = 1.0
    flat_within: float = 0.0

    def times(self, factor: float) -> "Oversampling":
        names = "ring", "outer", "flat_ring", "flat_outer"
        return self._replace(**{name: factor * getattr(self, name) for name in names})


# The unit of those multiples has so many more columns than the cluster has candidates, so that a
# small cluster's sample is not left to chance. It grows by the second after each failed test.
BASE_SAMPLES, RETRY_STEP = 32, 3.0
TEST_SHARE = 0.5  # of a sample's size, for its test, which only has to see an error and not mend it
FALL = 0.7  # of the sample from one ancestor's list to the next: the farther, the smoother
# The nearest lists offer so many times the points that are wanted, and the closest are favored. The
# others keep a least chance, since a kernel may reach far.
SPARE, LISTS_WITH_SPARES, LEAST_CHANCE = 8, 3, 1 / 32
LEAST_CHOICE = 32  # representatives of a distant cluster; fewer would not cover it

CAREFUL = Oversampling(ring=math.inf, outer=1.0)  # for entries of which nothing is known
SMOOTH = Oversampling(ring=8.0, outer=1.0, flat_ring=4.0, flat_outer=0.5)
SPARING = Oversampling(ring=1.5, outer=0.2)  # for costly entries that fall slowly with distance
# So many leaves are probed for that. Past this power of the distance, a few entries can hold a far
# field, and sparing samples would miss them.
REACH_LEAVES, STEEPEST = 8, 4
PRECONDITIONING = Oversampling(ring=4.0, outer=0.7, attempts=2.0, flat_ring=1.5, flat_outer=0.25)

# A smooth kernel's errors spread over many columns, and a rough one's may sit in few.
SMOOTH_COLUMNS, ROUGH_COLUMNS = 96, 256
CHEAP_ENTRIES = 1 << 23  # that a check of a rough kernel may take in any case
CHECK_VECTORS = 2  # of each kind, so that an error seldom cancels in all
# A build that fails its check has so many times the samples next. What it then misses is rarer, so
# its check has as many times the columns.
RESAMPLING_STEP = 8

TEST_COLUMNS = 32  # of the sketch of a skeleton's second sample
# A solution is checked on so many exact rows, which gives its residual to a few percent, or on all
# if they cost less than the solve. The screen's worst rows are always among them.
EXACT_ROWS, ALL_ROWS_UP_TO, SUSPECTS = 512, 4096, 32
CHECKED_TARGETS, SCREENING_SOURCES = 256, 128  # the exact rows and columns of a potential
MOST_LANDMARKS = 256  # that one check adds, since every sample reads them

# Random right-hand sides that probe a factor. Near a resonance one direction holds most of the
# error, and one column may all but miss it. Rounding's errors differ more yet between solves.
DEFINITE_PROBES, PROBES, ROUNDING_PROBES = 1, 4, 16

NORM_SAMPLE = 192  # rows and columns, from which the norm is estimated; a `tol` needs only its size
NORM_SPREAD = 12  # points that must share its eigenvector before it speaks for those not sampled
# The diagonal blocks that give s: their size, and how many are taken besides the most extreme.
SPECTRUM_BLOCK, TYPICAL_BLOCKS = 128, 8

# Noise is looked for in far blocks of this size, two for each of so many clusters. It shows as a
# tail of singular values that is at most the third times as steep as white noise's.
NOISE_BLOCK, NOISE_CLUSTERS, FLAT_TAIL = 64, 6, 1.4
BALANCE_ANCHORS = 48  # points against which rows and columns are compared, to find their units
# A randomized augmentation starts with so many samples, and doubles them until the second are left
# over, which makes a missed direction unlikely.
FILL_SAMPLES, SPARE_FILL_SAMPLES = 24, 12

PRODUCT_ROWS = 16  # on which the user's product is compared with the entries
TESTED_PAIRS, TESTED_POINTS = 4, 64  # a level's closest far pairs, which test a Chebyshev order

# Small bodies are looked for in the runs of points with the widest gaps, and give some landmarks.
BODY_RUNS, BODY_LANDMARKS = 16, 128
BODY_GAP, BODY_SPACINGS = 6, 2  # at least, around one: in its diameters, and in its run's spacings
BODY_CHANCE = 1e-6  # at most, that random points on a line or a surface would form such a body

# Stragglers are looked for in leaves so many times as wide as the median one, in at most so many of
# those, and give so many landmarks.
STRAGGLING, STRAGGLING_LEAVES, STRAGGLERS = 8, 48, 128
