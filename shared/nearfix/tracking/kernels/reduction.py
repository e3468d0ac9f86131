"""Mixture reduction: a sum of many Gaussians is approximated by one of at most COMPONENTS.

In order of falling weight, a Gaussian j is merged into the first one kept, i, that has the same mode and history, and

    (pᵢ − pⱼ)ᵀ·(Pᵢ + Pⱼ)⁻¹·(pᵢ − pⱼ) < 16

for their positions p and position covariances P. Otherwise it is kept if there is room. The weights then sum to 1.
"""

from nearfix.numerics.jit import inner
from nearfix.tracking.kernels.gaussians import Workspace, innovate, merge
from nearfix.tracking.records import Records

PRUNING_THRESHOLD = 1e-6
"""Components below this share of the heaviest are dropped."""
_MERGE_GATE = 16.0
"""Squared Mahalanobis distance beyond which two components are different tracks, whatever their histories."""


@inner
def reduce_mixture(children: Records, count: int, d: int, belief: Records, work: Workspace) -> None:
    """Fill an empty belief from the first `count` children, which are overwritten."""
    used = 0
    total_weight = 0.0
    for remaining in range(count, 0, -1):
        heaviest = 0
        for c in range(remaining):
            if children[c].weight > children[heaviest].weight:
                heaviest = c
        child = children[heaviest]
        if not child.weight > PRUNING_THRESHOLD * belief[0].weight:
            break
        slot = used
        for c in range(used):
            alike = belief[c].history == child.history and belief[c].mode == child.mode
            if alike and innovate(belief[c], child.mean, child.covariance, d, work)[1] < _MERGE_GATE:
                slot = c
                break
        if slot < used:
            merge(belief[slot], child, d)
            total_weight += child.weight
        elif used < len(belief):
            belief[used] = child
            total_weight += child.weight
            used += 1
        children[heaviest] = children[remaining - 1]

    # Merging may have changed the order of the weights. An insertion sort restores it, swapping through children[0].
    for c in range(used):
        belief[c].weight /= total_weight
        for lower in range(c, 0, -1):
            if belief[lower].weight > belief[lower - 1].weight:
                children[0] = belief[lower]
                belief[lower] = belief[lower - 1]
                belief[lower - 1] = children[0]
