"""The errors that repeat with direction, and the least squares that fit them.

An array's bias is smooth in direction, and no number of fixes averages it out. So each coordinate of each station has
the bias φ(u, v)ᵀ·w, a Gaussian process over the direction's cosines. With each place's Q from `agreement`,
all stations' weights w are fitted together by minimising Σ (e − Φ·w)ᵀ·Q·(e − Φ·w), which is free of the fixes' errors.
"""

import numpy as np

from nearfix.drift.linearisation import Linearisation
from nearfix.types import FloatArray

CORRELATION_LENGTH = 0.4
"""Of a bias, in the cosines."""
_HALF_WIDTH = 1.4
_WAVENUMBERS = np.arange(1, 6) * np.pi / (2 * _HALF_WIDTH)
_MODES = np.array([(m, n) for m in range(5) for n in range(5) if m * m + n * n < 20])
_AMPLITUDES = np.exp(-((_WAVENUMBERS[_MODES] * CORRELATION_LENGTH) ** 2).sum(axis=1) / 4)
_AMPLITUDES *= 2.1 / np.linalg.norm(_AMPLITUDES)
MODES = len(_MODES)


class Biases:
    """Φ at some fixes. The weights w are one vector, ordered by station, coordinate and mode.

    φ holds the sine modes of a square around the unit disc, with a Gaussian spectrum. Its length is about 1 straight
    ahead, and grows toward grazing angles as an array's errors do.
    """

    def __init__(self, fixes: Linearisation) -> None:
        sines = np.sin(_WAVENUMBERS * (fixes.directions[..., None] + _HALF_WIDTH))
        growth = 1 + (fixes.directions**2).sum(axis=-1, keepdims=True)
        modes = growth * _AMPLITUDES * sines[..., 0, _MODES[:, 0]] * sines[..., 1, _MODES[:, 1]]
        self._shape = fixes.errors.shape
        self._basis = (modes[:, :, None] * fixes.measured[..., None]).reshape(len(modes), -1, MODES)

    def values(self, weights: FloatArray) -> FloatArray:
        """Φ·w, in the shape of the errors."""
        return np.asarray((self._basis * weights.reshape(-1, MODES)).sum(axis=-1).reshape(self._shape))

    def variances(self, covariance: FloatArray) -> FloatArray:
        """Those of Φ·w, for this covariance of w."""
        rows = np.arange(self._basis.shape[1])
        blocks, basis = covariance.reshape(len(rows), MODES, -1, MODES)[rows, :, rows], self._basis.swapaxes(0, 1)
        return np.asarray((basis @ blocks * basis).sum(axis=-1).T.reshape(self._shape))

    def projected(self, columns: FloatArray) -> FloatArray:
        """Σ Φᵀ·columns over the fixes, for columns of shape (fixes, all stations' coordinates, n)."""
        return np.asarray(self._basis.transpose(1, 2, 0) @ columns.swapaxes(0, 1)).reshape(-1, columns.shape[-1])

    def information(self, curvatures: FloatArray) -> FloatArray:
        """Σ Φᵀ·Q·Φ."""
        rows = zip(self._basis.swapaxes(0, 1), curvatures.swapaxes(0, 1), strict=True)
        return np.concatenate([own.T @ (row[..., None] * self._basis).reshape(len(own), -1) for own, row in rows])
