"""Fusion's parameters for each kind of surroundings. Those written here are chosen, and the others are fitted."""

from collections.abc import Mapping
from typing import NamedTuple

from nearfix.fusion.fitted import FITTED


class EnvironmentModel(NamedTuple):
    """How reliable paths and hypotheses are. `kernels.weights` has the formula."""

    degrees_of_freedom: float
    """Of the Student's t that a direct path's error follows."""
    inflation: float
    """A fused covariance is scaled by 1 + inflation / cells^0.4, with `allowances.echo_cells`: the fewer cells a
    radio has, the more of its error comes from echoes, whose heavy tails hold more than their scale says."""
    pattern_exponent: float
    """An antenna's amplitude is taken to fall as this power of the cosine of the angle from straight ahead."""
    coincidence: float
    """ε, the chance that an echo comes from a mirror image that a given other station receives too."""
    own_variance_share: float
    """Of a station's own variances, added to its prior: among echoes the best-fitting path is not the geometric one."""
    rival_limit: float
    """The greatest probability that an ok fix may leave to other positions."""
    unforeseen: float
    """The chance that a degraded fix's user is anywhere in the site, for each unit of probability that the fix does
    not rest on two direct paths: when those are blocked, the true position is often none of the hypotheses."""
    weights: Mapping[str, float]
    """Log odds for each unit of a cue of `kernels.cues.Cues`. A cue that is not named has none."""


ENVIRONMENTS = {
    "open": EnvironmentModel(
        degrees_of_freedom=1e6,  # Gaussian
        inflation=0.8,
        pattern_exponent=0.0,
        coincidence=0.0,
        own_variance_share=0.0001,
        rival_limit=0.01,
        unforeseen=0.0,
        weights=FITTED["open_weights"],
    ),
    "reflective": EnvironmentModel(
        degrees_of_freedom=FITTED["degrees_of_freedom"],
        inflation=FITTED["inflation"],
        pattern_exponent=0.5,
        coincidence=FITTED["coincidence"],
        own_variance_share=1.0,
        rival_limit=0.1,
        unforeseen=0.01,
        weights=FITTED["room_weights"],
    ),
}
