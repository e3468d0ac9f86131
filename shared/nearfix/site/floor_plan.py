"""An image of the user's own floor plan, and where it lies in the site. It is only drawn, and affects no result."""

import math
from dataclasses import dataclass, field

import numpy as np

from nearfix.errors import InputError
from nearfix.site.values import check_number, check_numbers

MAX_IMAGE_BYTES = 16_000_000
_MEDIA_TYPES = {b"\x89PNG\r\n\x1a\n": "image/png", b"\xff\xd8\xff": "image/jpeg"}
"""By the bytes that a file starts with."""


@dataclass(frozen=True, kw_only=True)
class FloorPlan:
    """An image to draw under the map, as seen from above."""

    image: bytes = field(repr=False)
    """The content of a PNG or JPEG file."""
    corners: tuple[tuple[float, float], tuple[float, float]]
    """Where the image's bottom left and top right corners lie, as (x, y) in metres."""
    rotation: float = 0.0
    """Of the image's bottom edge, in radians counter-clockwise from +X."""

    def __post_init__(self) -> None:
        if not isinstance(self.image, bytes) or not self.image.startswith(tuple(_MEDIA_TYPES)):
            raise InputError("the floor plan's image is neither a PNG nor a JPEG. Export it as one of those.")
        if len(self.image) > MAX_IMAGE_BYTES:
            raise InputError(
                f"the floor plan's image is over {MAX_IMAGE_BYTES // 10**6} MB. Save it with fewer pixels."
            )
        x0, y0, x1, y1 = check_numbers("corners", self.corners, 4, "the bottom left and the top right (x, y) in metres")
        object.__setattr__(self, "corners", ((x0, y0), (x1, y1)))
        check_number("rotation", self.rotation, "an angle in radians")
        width, height = self.size
        if min(width, height) <= 0:
            raise InputError(
                f"the floor plan's corners make it {width:.3g} m wide and {height:.3g} m high. Give the bottom left "
                "corner first and then the top right one, and a rotation if the image is turned."
            )

    @property
    def media_type(self) -> str:
        """As HTTP names it: "image/png" or "image/jpeg"."""
        return next(name for start, name in _MEDIA_TYPES.items() if self.image.startswith(start))

    @property
    def size(self) -> tuple[float, float]:
        """The image's width and height in metres."""
        x, y = np.subtract(self.corners[1], self.corners[0]).tolist()
        cosine, sine = math.cos(self.rotation), math.sin(self.rotation)
        return x * cosine + y * sine, y * cosine - x * sine
