"""The two kernels that `ChannelEstimator` calls, on snapshots of shape (rows, subcarriers) and of any scale.

`estimate` minimises E = ‖y − W·Σ g_l·a(p_l)‖² from nothing, as the paper's Algorithm 2 does. `refine` minimises it
again with a prior on the direct path. That is the paper's channel refinement, but the paper fixes the direct path, and
here the prior counts by its covariance.

Both divide the snapshot by its largest real or imaginary part first, so that no result depends on its scale. A row is
an antenna, or an output of the combiner.
"""

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.paths.kernels.detection import Noise, estimate_noise_variance
from nearfix.estimation.paths.kernels.fit import GAIN_UNKNOWNS, TINY, ParameterSpace, PathFit, new_fit, path_power
from nearfix.estimation.paths.kernels.newton import TOLERANCE, path_covariances, refine_paths
from nearfix.estimation.paths.kernels.pursuit import KernelCodebook, pursue
from nearfix.estimation.paths.kernels.signals import KernelRadio, evaluate, load_snapshot, write_channel
from nearfix.model.coordinates import COORDINATES
from nearfix.numerics.jit import inner, kernel
from nearfix.numerics.layout import RecordArray
from nearfix.types import ComplexArray, FloatArray

LARGEST = 1e150
"""The largest sample that is accepted. The energy of larger ones could overflow."""
UNUSABLE = -1
"""Stands for the result of a snapshot that is not finite, or too large."""
_WITHOUT_SIGN = 0x7FFFFFFFFFFFFFFF


@inner
def _inspect(snapshot: ComplexArray, usable_rows: FloatArray) -> tuple[FloatArray, float, int]:
    """Which rows are live (1 or 0), the snapshot's scale or UNUSABLE, and the number of live samples.

    A usable row that is exactly zero is taken for dead, unless at least half are: then the zeros are the signal.
    """
    rows, subcarriers = snapshot.shape
    bits = snapshot.view(np.int64)  # without its sign, a float orders as its bits do, and NaN comes last
    live_rows = np.zeros(rows)
    largest = usable_count = live_count = 0
    for row in range(rows):
        if usable_rows[row]:
            usable_count += 1
            largest_in_row = 0
            for k in range(2 * subcarriers):
                largest_in_row = max(largest_in_row, bits[row, k] & _WITHOUT_SIGN)
            if largest_in_row > 0:
                live_rows[row] = 1.0
                live_count += 1
            largest = max(largest, largest_in_row)
    if 2 * live_count <= usable_count:
        live_count = usable_count
        for row in range(rows):
            live_rows[row] = usable_rows[row]
    magnitude = np.int64(largest).view(np.float64)
    scale = max(magnitude, TINY) if magnitude < LARGEST else float(UNUSABLE)
    return live_rows, scale, live_count * subcarriers


@inner
def _scaled_noise(given_variance: float, scale: float, live_samples: int) -> Noise:
    """The noise of the snapshot once it is divided by `scale`."""
    if given_variance > 0:
        return Noise(given_variance / scale / scale, live_samples)
    return Noise(0.0, live_samples)  # the compiler may divide by scale², which can underflow, and 0/0 is NaN


@inner
def _write_records(
    records: NDArray[np.void], space: ParameterSpace, fit: PathFit, covariances: FloatArray, gain_scale: float
) -> None:
    """Write the paths into blank `measurement.MEASUREMENT` records, strongest first."""
    count = len(covariances)
    for path in range(count):
        power = path_power(fit, path)
        rank = 0
        for other in range(count):
            other_power = path_power(fit, other)
            if other != path and (other_power > power or (other_power == power and other < path)):
                rank += 1
        record = records[rank]
        record["gain"] = gain_scale * fit.gains[path]
        record["behind"] = fit.sides[path] < 0
        for c in range(COORDINATES):
            record["mean"][c] = fit.coordinates[path, c]
        for a in range(space.free_count):
            for b in range(space.free_count):
                entry = covariances[path, GAIN_UNKNOWNS + a, GAIN_UNKNOWNS + b]
                record["covariance"][space.free[a], space.free[b]] = entry


@kernel
def estimate(
    radio: KernelRadio,
    codebook: KernelCodebook,
    spaces: RecordArray[ParameterSpace],
    usable_rows: FloatArray,
    radio_gain: float,
    snapshots: ComplexArray,
    fixed_path_count: bool,
    given_noise_variance: float,
    records: NDArray[np.void],
    channels: ComplexArray,
    summaries: FloatArray,
) -> None:
    """Find the paths of each of N snapshots, shape (N, rows, subcarriers).

    `spaces` holds the one parameter space, and `usable_rows` is 1 or 0 for each row. The antennas' true amplitudes are
    `radio_gain` times the radio's weights. `given_noise_variance` is zero if it is to be estimated. The results go to:

    - `records`, shape (N, L): the paths. At most L are found, and with `fixed_path_count` L are.
    - `channels`, shape (N, antennas, subcarriers), unless it is empty.
    - `summaries`, shape (N, 2): the number of paths or UNUSABLE, and the noise variance.
    """
    space = spaces[0]
    capacity = records.shape[1]
    for n in range(len(snapshots)):
        live_rows, scale, live_samples = _inspect(snapshots[n], usable_rows)
        if scale == UNUSABLE:
            summaries[n, 0] = UNUSABLE
            continue
        signal = load_snapshot(radio, snapshots[n], live_rows, scale, capacity)
        fit = new_fit(capacity)
        noise = _scaled_noise(given_noise_variance, scale, live_samples)
        covariances, noise_variance = pursue(codebook, signal, space, fit, noise, fixed_path_count)
        summaries[n, 0] = len(covariances)
        summaries[n, 1] = noise_variance * scale * scale
        _write_records(records[n], space, fit, covariances, scale / radio_gain)
        if len(channels) > 0:
            write_channel(signal, fit, len(covariances), scale, channels[n])


@kernel
def refine(
    radio: KernelRadio,
    spaces: RecordArray[ParameterSpace],
    usable_rows: FloatArray,
    radio_gain: float,
    snapshot: ComplexArray,
    fit: PathFit,
    given_noise_variance: float,
    records: NDArray[np.void],
    channel: ComplexArray,
) -> float:
    """Refit all paths of `fit` to one snapshot, with the space's prior on the first. The arguments are as above.

    The prior comes with its inverse covariance C⁻¹, which is replaced here by Λ = C⁻¹·σ²/2, in the units of E.
    Returns the noise variance, or UNUSABLE.
    """
    live_rows, scale, live_samples = _inspect(snapshot, usable_rows)
    if scale == UNUSABLE:
        return float(UNUSABLE)
    space = spaces[0]
    count = len(fit.gains)
    paths = np.arange(count)
    signal = load_snapshot(radio, snapshot, live_rows, scale, count)
    for path in range(count):
        fit.gains[path] *= radio_gain / scale
    energy = evaluate(signal, fit, paths, count)
    noise = _scaled_noise(given_noise_variance, scale, live_samples)
    noise_variance = estimate_noise_variance(space, noise, energy, count, 1.0)  # a scaled snapshot has at least this
    for a in range(space.prior_size):
        for b in range(space.prior_size):
            space.prior_weight[a, b] *= noise_variance / 2
    refine_paths(signal, space, fit, paths, count, energy, TOLERANCE, 0.0)
    covariances = path_covariances(signal, space, fit, count, noise_variance)
    _write_records(records, space, fit, covariances, scale / radio_gain)
    write_channel(signal, fit, count, scale, channel)
    return noise_variance * scale * scale
