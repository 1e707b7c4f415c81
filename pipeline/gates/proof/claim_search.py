"""The search for one claim. It can be stopped and taken up again, also under a weaker claim."""

from collections.abc import Callable

import numpy as np

from pipeline.gates.proof import rounds
from pipeline.twin.comparison import RunTasks
from zdp_core.proof.branch_and_bound import Boxes, Found
from zdp_core.proof.claim import Claim, search_for
from zdp_core.proof.graph import Graph
from zdp_core.proof.samples import Sampler

_SINGLE_STATES = 1024


class ClaimSearch:
    """Proves `disturbed`, and with it any `claim` that has the same V, set and rate but no error.

    Between runs, either may be replaced by one that asks less: a smaller error, a higher floor or
    a lower level. What is proved stays so, and no box is bounded twice.

    Attributes:
        found: What the last run ended with. Its count of boxes is that of all runs.
    """

    def __init__(
        self, sampler: Sampler, network: Graph, claim: Claim | None, disturbed: Claim
    ) -> None:
        self.claim, self.disturbed = claim, disturbed
        self._step, self._network = sampler.step, network
        # Single states go first. If rounding alone hides the margin, they show it at once.
        states = sampler.draw(claim or disturbed, 0)[0][:_SINGLE_STATES]
        states = states[disturbed.contains(states)]
        self.found = Found(Boxes(states, states, np.zeros(len(states), bool)), states[:0], 0)
        self._begun = False

    @property
    def proved(self) -> bool:
        return self._begun and self.found.proved

    def run(
        self, run_tasks: RunTasks, deadline: float, on_round: Callable[["ClaimSearch"], None]
    ) -> None:
        """Until it is proved, there is a suspect, or `time.monotonic` has passed the deadline."""
        search = search_for(self._step, self._network, self.claim or self.disturbed, self.disturbed)
        left, before = self.found.left, self.found.bounded
        if not self._begun:
            left, self._begun = Boxes.join(left, search.first_boxes()), True
        self.found = Found(left, left.lower[:0], before)

        def keep(found: Found) -> None:
            self.found = found._replace(bounded=before + found.bounded)
            on_round(self)

        rounds.search_all(search, left, run_tasks, deadline, keep)
