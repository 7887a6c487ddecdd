"""How much of a cluster's far field a build samples."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """How many columns to sample, in multiples of a cluster's candidates and a few more."""

    ring: float  # infinite to read it in full
    outer: float  # of the nearest list; each ancestor's gets less
    attempts: float = math.inf  # after which a skeleton stands, even if it fails its test
    # The same two, for a cluster so narrow that the kernel changes little across it.
    flat_ring: float = math.inf
    flat_outer: float = 1.0
    flat_within: float = 0.0

    def times(self, factor: float) -> "Effort":
        names = "ring", "outer", "flat_ring", "flat_outer"
        return self._replace(**{name: factor * getattr(self, name) for name in names})


CAREFUL = Effort(ring=math.inf, outer=1.0)
SMOOTH = Effort(ring=8.0, outer=1.0, flat_ring=4.0, flat_outer=0.5)
SPARING = Effort(ring=1.5, outer=0.2)
DRAFT = Effort(ring=4.0, outer=0.7, attempts=2.0, flat_ring=1.5, flat_outer=0.25)
