"""An estimate as it is stored: its noise variance and its measurements, from which the channel can be rebuilt.

One tag is followed by the variance and MEASUREMENT records. Another is followed by a packed report, where that holds
the whole estimate and so need not be stored beside it. Version 1 is the variance and eight doubles a path. It has no
tag, but cannot be mistaken for one: read as a double, a tag is NaN.
"""

import struct

import numpy as np

from nearfix.estimation.measurement import MEASUREMENT, Measurements, to_records
from nearfix.estimation.results import Path
from nearfix.messages.reports import read_report

_TAG, _REPORT_TAG = b"NFXE\x02\x00\xff\xff", b"NFXR\x02\x00\xff\xff"
_NOISE = struct.Struct("<d")
_PATH_1 = struct.Struct("<8d")  # cosine, inverse range, gain re and im, covariance by rows


def pack(measurements: Measurements, noise_variance: float) -> bytes:
    return _TAG + _NOISE.pack(noise_variance) + measurements.tobytes()


def pack_as_report(report: bytes) -> bytes:
    return _REPORT_TAG + report


def report_in(data: bytes | None) -> bytes | None:
    """The packed report that this estimate is stored as, if it is."""
    return data[len(_REPORT_TAG) :] if data and data.startswith(_REPORT_TAG) else None


def unpack(data: bytes) -> tuple[Measurements, float]:
    if packed := report_in(data):
        report = read_report(packed)[0].to_report()
        return report.measurements, report.noise_variance
    if data.startswith(_TAG):
        return np.frombuffer(data[len(_TAG) + _NOISE.size :], MEASUREMENT), _NOISE.unpack_from(data, len(_TAG))[0]
    paths = [
        Path(cosine, inverse_range, complex(re, im), np.array(((xx, xy), (yx, yy))))
        for cosine, inverse_range, re, im, xx, xy, yx, yy in _PATH_1.iter_unpack(data[_NOISE.size :])
    ]
    return to_records(paths), _NOISE.unpack_from(data)[0]
