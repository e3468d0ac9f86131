"""Building materials, and what a smooth face of one does to a wave."""

from dataclasses import dataclass

import numpy as np

from nearfix.types import ComplexArray, FloatArray

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


@dataclass(frozen=True)
class Material:
    """A thick, smooth slab."""

    permittivity: complex
    """Relative to vacuum; loss makes the imaginary part negative."""


# Round figures, typical of millimetre waves.
CONCRETE = Material(5.2 - 0.35j)
BRICK = Material(3.9 - 0.02j)
PLASTERBOARD = Material(2.7 - 0.12j)
WOOD = Material(2.0 - 0.11j)
GLASS = Material(6.3 - 0.26j)
METAL = Material(1 - 3e6j)
MATERIALS = {
    "concrete": CONCRETE,
    "brick": BRICK,
    "plasterboard": PLASTERBOARD,
    "wood": WOOD,
    "glass": GLASS,
    "metal": METAL,
}


def fresnel(permittivity: ComplexArray, cosine: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """Reflection coefficients for the field across and in the plane of incidence. `cosine` is from the normal."""
    root = np.sqrt(permittivity - 1 + cosine**2)
    across, within = ((scaled - root) / (scaled + root) for scaled in (cosine + 0j, permittivity * cosine))
    return across.astype(np.complex128), within.astype(np.complex128)


def reflection_gain(corners: FloatArray, normals: FloatArray, permittivities: ComplexArray) -> ComplexArray:
    """What is left of each path between two vertically polarised antennas, besides spreading loss and delay.

    `corners` (paths, bounces + 2, 3) runs from one antenna to the other; `normals` (paths, bounces, 3) and
    `permittivities` (paths, bounces) describe the faces on the way.
    """
    if not normals.shape[1]:
        return np.ones(len(corners), np.complex128)
    directions = _unit(np.diff(corners, axis=1))
    field = _vertical(directions[:, 0]).astype(np.complex128)
    for bounce in range(normals.shape[1]):
        before, after, normal = directions[:, bounce], directions[:, bounce + 1], normals[:, bounce]
        across = _unit(_cross(before, normal), fallback=np.roll(normal, 1, axis=-1))
        for_across, for_within = fresnel(permittivities[:, bounce], np.abs(np.sum(before * normal, axis=-1)))
        part_across = for_across * np.sum(field * across, axis=-1)
        part_within = for_within * np.sum(field * _cross(across, before), axis=-1)
        field = part_across[:, None] * across + part_within[:, None] * _cross(across, after)
    return np.asarray(np.sum(field * _vertical(directions[:, -1]), axis=-1), dtype=np.complex128)


def _cross(a: FloatArray, b: FloatArray) -> FloatArray:
    """`np.cross` of shapes (paths, 3), without its overhead on so few rows."""
    return np.asarray(a[:, _NEXT] * b[:, _LAST] - a[:, _LAST] * b[:, _NEXT])


def _vertical(directions: FloatArray) -> FloatArray:
    """The unit vector across each direction that points up the most."""
    return _unit(np.array([0.0, 0.0, 1.0]) - directions[:, 2:] * directions, fallback=np.array([1.0, 0.0, 0.0]))


def _unit(vectors: FloatArray, fallback: FloatArray | float = 0.0) -> FloatArray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(lengths > 1e-9, vectors / np.maximum(lengths, 1e-9), fallback)
