"""An estimator of your own: the strongest far-field beam of a line of antennas on one subcarrier.

From this folder:  nearfix compare raytraced.toml raytraced.npz --estimator my_estimator:StrongestBeam
"""

import numpy as np
from numpy.typing import ArrayLike

import nearfix


class StrongestBeam:
    def __init__(self, station: nearfix.Station) -> None:
        array = station.array
        self.cosines = np.linspace(-1, 1, 16 * array.antennas)
        self.steering = np.exp(1j * array.wavenumber * np.outer(self.cosines, array.elements[:, 0]))
        self.beam_width = array.wavelength / array.aperture

    def estimate(self, samples: ArrayLike, **options: object) -> nearfix.ChannelEstimate:
        y = np.asarray(samples)
        if not y.any():
            return nearfix.ChannelEstimate(y, paths=(), noise_variance=0.0)
        gains = np.conj(self.steering @ y.conj()) / len(y)
        best = np.abs(gains).argmax()
        channel = gains[best] * self.steering[best]
        # A curved wavefront smears the power over several beams, and the source is anywhere among them.
        smear = self.beam_width * np.mean(np.abs(y) ** 2) / np.abs(gains[best]) ** 2
        covariance = np.diag([smear**2 / 12, np.inf])  # of (cosine, inverse range); nothing is claimed of the range
        path = nearfix.Path(self.cosines[best], 0.0, gains[best], covariance)
        return nearfix.ChannelEstimate(channel, paths=(path,), noise_variance=float(np.mean(np.abs(y - channel) ** 2)))
