"""A site that is quick to simulate."""

from dataclasses import replace

import numpy as np

from nearfix import LinearArray
from nearfix_simulator.sites import paper_site

SITE = replace(paper_site(), stations=tuple(replace(s, array=LinearArray(64, 0.003)) for s in paper_site().stations))


def is_inside(fix, truth):
    """Whether the 95% ellipse holds the true place."""
    error = fix.position[:2] - truth[:2]
    return error @ np.linalg.solve(fix.covariance[:2, :2], error) < 5.991
