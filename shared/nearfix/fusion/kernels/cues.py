"""The cues: the features of a hypothesis that tell a user from a mirror image or a scatterer. They go beyond the paper.

A hypothesis's log odds gain Σ weightᵢ · cueᵢ, as in a logistic regression. To add a cue, declare it in `Cues` and give
it its value in `cue_values`. Its weight is zero until `nearfix_simulator.fitting` has written one to `fitted.json`.
"""

from typing import Annotated, get_type_hints

import numpy as np

from nearfix.types import FloatArray

Merit = Annotated[float, "its weight may have either sign"]
Penalty = Annotated[float, "its weight is at most zero"]


class Cues:
    """A number for each cue: its value for a path or a hypothesis, or its weight. Sums run over a hypothesis's paths.

    A *bounce* is a path that is taken as the echo in the floor or ceiling. A path's *transmit level* is its level plus
    its path loss, and A is the greatest transmit level of the hypothesis's paths.
    """

    direct_paths: Merit
    """The number of paths that are taken as direct."""
    bounces: Merit
    """The number of bounces."""
    single_path: Merit
    """1 if the hypothesis rests on one path and nothing else."""
    dominance: Merit
    """Σ nepers by which a path exceeds all from other directions, over direct paths without a delay."""
    level_deficit: Penalty
    """Σ nepers by which a path is below its station's strongest, over direct paths without a delay."""
    wideband_level_deficit: Penalty
    """The same, over direct paths with a delay."""
    bounce_level_deficit: Penalty
    """The same, over the bounces."""
    excess_delay: Penalty
    """Σ ln(1 + a path's delay after its station's first strong path / the resolution in delay)."""
    misfit: Penalty
    """Σ nats by which a path's likelihood at the fitted state is below its peak."""
    excess_loss: Penalty
    """Σ ln(1 + (A − a path's transmit level)² / LEVEL_SCALE²), over direct paths. One transmitter sent them all."""
    excess_rx_level: Penalty
    """Σ over all stations of the nepers by which the strongest path exceeds the free-space level that A predicts."""
    excess_tx_level: Penalty
    """Nepers by which A is too low to have sent some reported path over the range that was measured for that path."""
    shorter_paths: Penalty
    """The number of stations with a strong path that is shorter than the straight line to the position."""

    vector: FloatArray
    """No cue, but the same memory as all the fields above, in their order."""


_KINDS = get_type_hints(Cues, include_extras=True)
CUE_NAMES = tuple(name for name, kind in _KINDS.items() if kind in (Merit, Penalty))
PENALTIES = tuple(name for name in CUE_NAMES if _KINDS[name] == Penalty)
CUE_COUNT = len(CUE_NAMES)

_LAYOUT = {name: (np.float64, 8 * i) for i, name in enumerate(CUE_NAMES)} | {"vector": ((np.float64, (CUE_COUNT,)), 0)}
CUES = np.dtype((np.record, _LAYOUT), align=True)
