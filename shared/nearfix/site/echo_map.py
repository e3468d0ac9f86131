"""The echo map: what a survey taught one station about its room, and the file that holds it."""

import io
import zipfile
from dataclasses import astuple, dataclass, fields

import numpy as np

from nearfix.errors import InputError
from nearfix.support.printing import brief_repr
from nearfix.types import ComplexArray, FloatArray

VERSION = 1
MAX_POINTS = 2000
"""Fitting takes time as the cube of the surveyed points, and memory as their square."""

_MAX_BYTES = 1 << 28
_REMEDY = "Restore the file, or run nearfix calibrate again."


@dataclass(frozen=True)
class Trust:
    """How far a station's likelihood can be believed, as measured on points that were held out of the survey."""

    temperature: float
    """Divides the log likelihoods before they become the places' weights."""
    widening: float
    """Multiplies the covariance that the likelihood's curvature gives."""
    least_fit: float
    """A snapshot is unlike the survey if its best place explains less than this share of its power."""


@dataclass(frozen=True, eq=False)
class EchoMap:
    """A room's channel as a survey found it, for a station that measures places. Antennas are in the array's own order.

    Where the map did not help, it has no anchors and no points, and holds only the levels and the trust.
    """

    antenna_positions: FloatArray
    """In the site's frame, shape (antennas, 3). The map holds for these and this wavelength alone."""
    wavelength: float
    levels: FloatArray
    """Each antenna's RMS amplitude over the survey, on the scale of the gains, shape (antennas,)."""
    anchors: FloatArray
    """Centres of the bumps that make up the gains' variation, shape (anchors, 3)."""
    gain_length: float
    """The bumps' standard deviation, in metres."""
    gain_weights: ComplexArray
    """Shape (anchors, antennas)."""
    points: FloatArray
    """The surveyed points, shape (points, 3)."""
    echo_weights: ComplexArray
    """Shape (points, antennas)."""
    variances: FloatArray
    """Of the gains' variation, the echoes and the noise, relative to an antenna's power, shape (3,)."""
    trust: Trust

    __repr__ = brief_repr

    @property
    def antennas(self) -> int:
        return len(self.levels)

    def to_bytes(self) -> bytes:
        """A NumPy .npz archive with one array for each field, and `version`. Equal maps give equal bytes."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name, value in ({"version": VERSION} | arrays | {"trust": astuple(self.trust)}).items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, np.array(value, order="C"), allow_pickle=False)
        return content.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "EchoMap":
        """The map that `to_bytes` wrote. Raises InputError for anything else."""
        arrays = _read(content)
        if "version" not in arrays or arrays["version"].shape or arrays["version"].dtype.kind != "i":
            raise InputError(f"The file is not an echo map: it states no version. {_REMEDY}")
        if arrays["version"] != VERSION:
            raise InputError(
                f"The echo map has version {arrays['version']}, but this nearfix reads version {VERSION}. "
                "Upgrade nearfix, or run nearfix calibrate again."
            )
        _check(arrays)
        numbers = {name: float(arrays[name]) for name in ("wavelength", "gain_length")}
        values = {field.name: arrays[field.name] for field in fields(cls)} | numbers
        return cls(**values | {"trust": Trust(*arrays["trust"].tolist())})  # type: ignore[arg-type]


def _read(content: bytes) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > _MAX_BYTES:
                raise ValueError(f"it unpacks to {size >> 20} MiB")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
    except Exception as error:  # a damaged archive raises errors of zipfile, zlib, tokenize and NumPy
        raise InputError(f"The echo map is damaged, or is not one ({error}). {_REMEDY}") from error


def _check(arrays: dict[str, np.ndarray]) -> None:
    antennas, anchors, points = (len(np.atleast_1d(arrays.get(name, []))) for name in ("levels", "anchors", "points"))
    shapes = {
        "antenna_positions": (antennas, 3),
        "wavelength": (),
        "levels": (antennas,),
        "anchors": (min(anchors, MAX_POINTS), 3),
        "gain_length": (),
        "gain_weights": (anchors, antennas),
        "points": (min(points, MAX_POINTS), 3),
        "echo_weights": (points, antennas),
        "variances": (3,),
        "trust": (3,),
    }
    for name, shape in shapes.items():
        array = arrays.get(name)
        kinds = "fc" if name.endswith("weights") else "f"
        if array is None or array.shape != shape or array.dtype.kind not in kinds or not np.isfinite(array).all():
            raise InputError(f"The echo map is damaged: {name} must be finite numbers of shape {shape}. {_REMEDY}")
    scales = [arrays[name].ravel() for name in ("wavelength", "levels", "gain_length", "variances")]
    if np.concatenate([*scales, arrays["trust"][:2]]).min() <= 0:
        raise InputError(f"The echo map is damaged: its lengths, levels and variances must be positive. {_REMEDY}")
