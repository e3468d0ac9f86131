"""Paths and places, as the services' replies spell them."""

from nearfix.messages.fields import ComplexNumber, Message, SquareMatrix


class PathMessage(Message):
    """One propagation path, at the centre of the array. Its error is Gaussian in `coordinates`."""

    cosine: float
    """Of the angle from the array's axis."""
    inverse_range_per_m: float
    """Zero is the far field."""
    up_cosine: float | None = None
    """Of the angle from the array's up; null for a line of antennas."""
    delay_s: float | None = None
    """On the station's clock, within half a period of zero; null on one subcarrier."""
    gain: ComplexNumber
    """In the units of the samples."""
    coordinates: tuple[str, ...] = ("cosine", "inverse_range_per_m")
    """Which of the four keys above the radio observes."""
    wavefront_covariance: SquareMatrix | None
    """Of those; null if the estimator could give none."""
    angle_deg: float | None
    """From the array's axis, 0 to 180. Null at a single antenna, whose `cosine` says nothing and has variance 1."""
    range_m: float | None
    """Null in the far field, and where too few antennas work to measure it."""
    azimuth_deg: float | None = None
    """From the axis towards ahead: 0 to 180, and negative behind the array. Null for a line of antennas."""
    elevation_deg: float | None = None
    """Towards the array's up, -90 to 90. Null for a line of antennas."""


class PlaceMessage(Message):
    """A position that one station measured by itself, because its antennas surround the user."""

    position_m: tuple[float, float, float]
    covariance_m2: SquareMatrix | None
    """Of (x, y) where the height is known, else of (x, y, z)."""
    weight: float
    """The probability that the user is here."""
