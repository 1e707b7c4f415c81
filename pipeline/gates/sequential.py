"""How many trials a survival gate runs: a sequential test that ends a clear case early.

A policy that is exactly at the limit falls (1 - limit) n times in n trials. The test ends once the
falls are `MARGIN` above that, or as far below. This is Wald's probability ratio test, between one
rate of falls on each side of the limit. If neither happens, all the trials are run.
"""

import math

from pipeline.twin.scenario import Survival

# With a limit of 95 %, a policy that survives 90 % then passes about one time in 50.
MARGIN = 3.0
_ROUNDING = 1e-9


def trials_wanted(so_far: Survival, least_share: float, most: int) -> int:
    """The total that should have run before the next look. If that is no more, the test is over.

    It is the fewest trials that would pass, if none of the further ones fell. Whenever the test is
    over, the share of `so_far` lies on the side of the limit that it has decided for.
    """
    allowed, fell = 1.0 - least_share, so_far.total - so_far.survived
    if fell >= allowed * so_far.total + MARGIN - _ROUNDING or fell > allowed * most + _ROUNDING:
        return so_far.total
    return min(math.ceil((fell + MARGIN) / allowed - _ROUNDING), most) if allowed else most
