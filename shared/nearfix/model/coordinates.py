"""A path's coordinates, in the order that every vector and covariance follows.

They are taken at the centre of an array, in its frame (along its axis, ahead, up). A path's error is Gaussian in them,
the far field is an ordinary point, and nothing is singular on the axis. A radio observes a subset: a line of antennas
has no up cosine, and one subcarrier has no delay.
"""

COSINE = 0
"""u, the cosine of the angle between the array's axis and the direction of the source."""
INVERSE_RANGE = 1
"""q = 1/r in 1/m, with r from the array's centre to the source. Zero is the far field."""
UP_COSINE = 2
"""v, the cosine of the angle from the array's up."""
DELAY = 3
"""τ in seconds, on the station's clock."""
COORDINATES = 4
COSINES = [COSINE, UP_COSINE]
"""A list, so that it picks both from an array's last axis."""

SPEED_OF_LIGHT = 299_792_458.0
