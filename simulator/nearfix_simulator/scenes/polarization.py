"""What two orthogonal ports of each antenna receive of the waves.

The user's antenna is held at any angle, so the direct wave has a Jones vector e that is uniform on the Poincaré sphere.
Each other wave has been reflected or scattered, which turns a part of it into the orthogonal polarization:

    (e + √X·ξ·e⊥) / √(1 + X),

where ξ is complex Gaussian and X is the inverse of the cross-polarization ratio.
"""

import math

import numpy as np

from nearfix.types import ComplexArray

CROSS_POLARIZATION_RATIO_DB = 8.0


def port_gains(waves: int, rng: np.random.Generator) -> ComplexArray:
    """The factor on each wave's gain at each port, shape (2, waves). Its power averages to 1 at either."""
    direct = rng.normal(size=(2, 2)) @ np.array([1, 1j])
    direct /= np.linalg.norm(direct)
    orthogonal = np.array([-direct[1], direct[0]]).conj()
    turned = 10 ** (-CROSS_POLARIZATION_RATIO_DB / 10)
    leaks = rng.normal(scale=math.sqrt(turned / 2), size=(waves, 2)) @ np.array([1, 1j])
    gains = (direct[:, None] + orthogonal[:, None] * leaks) / math.sqrt(1 + turned)
    gains[:, 0] = direct
    return np.asarray(math.sqrt(2) * gains)
