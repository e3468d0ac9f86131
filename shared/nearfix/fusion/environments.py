"""The constants of fusion for each kind of surroundings.

`python -m nearfix_simulator.fitting` fits the weights, and for rooms the tail, the inflation and the coincidence.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Environment(NamedTuple):
    """How far paths and hypotheses can be trusted. `kernels.weights` has the formula."""

    tail: float
    """Degrees of freedom of the Student's t that a direct path's error follows."""
    inflation: float
    """A fused covariance is scaled by 1 + inflation / cells^0.4, with `allowances.echo_cells`: the fewer cells a
    radio has, the more of its error comes from echoes, whose heavy tails hold more than their scale says."""
    pattern: float
    """An antenna's amplitude is taken to fall as this power of the cosine of the angle from straight ahead."""
    coincidence: float
    """ε, the chance that an echo comes from a mirror image that a given other station hears too."""
    own_share: float
    """Of a station's own variances, added to its prior: among echoes the best-fitting path is not the geometric one."""
    doubt: float
    """The greatest probability that an ok fix may leave to other positions."""
    unforeseen: float
    """The chance that a degraded fix's user is anywhere in the site, for each unit of probability that the fix does
    not rest on two direct paths: when those are blocked, the true position is often none of the hypotheses."""
    weights: Mapping[str, float]
    """Log odds for each unit of a cue in `kernels.records.CUES`."""


ENVIRONMENTS = {
    "open": Environment(
        tail=1e6,
        inflation=0.8,
        pattern=0.0,
        coincidence=0.0,
        own_share=0.0001,
        doubt=0.01,
        unforeseen=0.0,
        weights={
            "direct": 1.73,
            "bounces": 0.0,
            "alone": 1.52,
            "lead": 0.0,
            "weakness": -1.02,
            "timed_weakness": -0.22,
            "bounce_weakness": 0.0,
            "lateness": 0.0,
            "misfit": -0.37,
            "faintness": -1.08,
            "bounce_faintness": 0.0,
            "louder": -2.91,
            "outshone": -0.85,
            "nearer": 0.0,
        },
    ),
    "reflective": Environment(
        tail=2.4,
        inflation=14.1,
        pattern=0.5,
        coincidence=0.01,
        own_share=1.0,
        doubt=0.1,
        unforeseen=0.01,
        weights={
            "direct": 1.88,
            "bounces": 1.02,
            "alone": 2.02,
            "lead": 0.38,
            "weakness": -3.14,
            "timed_weakness": -1.75,
            "bounce_weakness": -2.03,
            "lateness": -5.7,
            "misfit": 0.0,
            "faintness": -0.72,
            "bounce_faintness": 0.0,
            "louder": -1.57,
            "outshone": -1.18,
            "nearer": -1.12,
        },
    ),
}
