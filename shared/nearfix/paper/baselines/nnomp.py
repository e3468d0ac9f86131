"""N-NOMP: Newtonized orthogonal matching pursuit, carried over to the near field."""

from dataclasses import replace

import numpy as np

from nearfix.model.arrays import LinearArray
from nearfix.model.radio import Radio
from nearfix.paper.observation import least_squares
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.paper.vnnce.newton import Wave
from nearfix.types import ComplexArray


class NearFieldNomp(PublishedEstimator):
    """N-NOMP: Newtonized orthogonal matching pursuit in angle and range.

    It shares detection and the single and cyclic Newton refinement with VNNCE. It differs in a denser codebook, here
    twice as fine in angle and in range, and in fitting all gains jointly after each new path.
    """

    def __init__(self, array: LinearArray) -> None:
        super().__init__(Radio(array).as_published("N-NOMP"), angle_step=0.25, distance_step=0.5)

    def _cycle(self, residual: ComplexArray, waves: list[Wave], fixed: int) -> ComplexArray:
        residual = super()._cycle(residual, waves, fixed)
        changes, residual = least_squares(residual, np.array([wave.steering for wave in waves]))
        waves[:] = [replace(wave, gain=wave.gain + change) for wave, change in zip(waves, changes, strict=True)]
        return residual
