"""What the loop asks of a fusion."""

from collections.abc import Callable, Mapping
from typing import Protocol

from nearfix.estimation.measurement import Report
from nearfix.estimation.results import Place, Prior
from nearfix.fusion.results import Fix
from nearfix.site.model import Site


class Fusion(Protocol):
    """Combines the stations' reports of one epoch into a position. This one method is all that your own must have."""

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix from the reports, by station id. It has a verdict for every station of the site, in their order."""
        ...


class FeedbackFusion(Fusion, Protocol):
    """The whole protocol: a fusion that also tells the stations where the user is, so that they can refine."""

    def priors(self, fix: Fix, reports: Mapping[str, Report]) -> Mapping[str, Prior | Place]:
        """By station id, a `Prior` for a station that reported paths, or a `Place` for one that reported places."""
        ...


FusionFactory = Callable[[Site], Fusion]
"""Makes the fusion of one site. A class whose `__init__` takes the site is one."""
