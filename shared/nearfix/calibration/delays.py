"""Each antenna's own delay, and the reduction of a band to one sample an antenna."""

import numpy as np

from nearfix.estimation.places.band import Band
from nearfix.types import ComplexArray, FloatArray

_EPOCHS = 64  # enough for the delays


def antenna_delays(band: Band, residues: ComplexArray, shares: FloatArray) -> FloatArray:
    """Seconds by which each antenna lags the typical one, whatever its gain. Shape (antennas,).

    `residues` are samples divided by the direct path's response, shape (epochs, antennas, subcarriers). Each epoch has
    an unknown delay of its own, which cancels in the product of two antennas. Once the antennas are roughly in step,
    all of them together tell the epoch's delay with less noise than one does.
    """
    stride = len(residues) // _EPOCHS + 1
    residues, shares = residues[::stride], shares[::stride]
    powers = np.mean(np.abs(residues) ** 2, axis=(0, 2))
    reference = np.argsort(powers)[len(powers) - 1 - np.count_nonzero(powers) // 4]  # strong, but not one that roars

    def peaks(references: list[ComplexArray]) -> FloatArray:
        total = np.zeros(1)
        for residue, other, share in zip(residues, references, shares, strict=True):
            total = total + share * np.abs(band.profile(residue * other.conj())) ** 2
        return band.peak(total)

    undone = band.turns(peaks(list(residues[:, reference]))).conj()
    delays = peaks([band.turns(band.strongest(residue * undone)[1]) for residue in residues])
    delays = band.wrapped(delays - delays[reference])
    return np.asarray((delays - np.median(delays[powers > 0])) * (powers > 0))


def narrowed(
    offsets: FloatArray, residues: ComplexArray, shares: FloatArray, *, own_delays: bool = True
) -> tuple[ComplexArray, FloatArray | None]:
    """The residues at each epoch's strongest delay, shape (epochs, antennas); and the antennas' own delays, if any."""
    if len(offsets) == 1:
        return residues[..., 0], None
    band = Band(offsets)
    delays = antenna_delays(band, residues, shares) if own_delays else None
    undone = band.turns(0.0 if delays is None else delays).conj()
    return np.array([band.strongest(residue * undone)[0] for residue in residues]), delays
