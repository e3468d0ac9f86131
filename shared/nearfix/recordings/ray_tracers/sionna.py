"""From NVIDIA's Sionna RT. The conventions were checked against its version 2.2.0."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings.ray_tracers.scene import TracedScene, traced_scene
from nearfix.recordings.ray_tracers.stations import traced_station, turning
from nearfix.site.model import Area
from nearfix.types import FloatArray

_MOVED_M = 1e-3


def from_sionna(
    scene: Any,
    paths: Any,
    frequencies: ArrayLike | None = None,
    *,
    stations: Literal["transmitters", "receivers"] | None = None,
    area: Area | None = None,
    synchronised: bool = True,
    snr_db: float | None = 30.0,
    seed: int = 0,
) -> TracedScene:
    """The site and the snapshots of a `sionna.rt.Scene`, and of the `Paths` that a solver found in it.

    `frequencies` are the subcarriers' offsets in hertz, as `Paths.cfr` takes them; without them there is only the
    carrier. `stations` says which devices are the stations; by default, those with the larger array. The others are
    the users, each by its first antenna. `synchronised` stations share one clock. All links get the same noise, which
    gives the median link `snr_db` in each sample; None adds none.
    """
    if not (hasattr(scene, "transmitters") and hasattr(paths, "cfr")):
        raise InputError(
            f"from_sionna got a {type(scene).__name__} and a {type(paths).__name__}, but it needs the scene and the "
            "paths of Sionna RT 1.0 or later: from_sionna(scene, PathSolver()(scene), frequencies)."
        )
    sides = [
        (list(scene.receivers.values()), paths.rx_array),
        (list(scene.transmitters.values()), paths.tx_array),
    ]
    offsets = np.ravel(np.array(0.0 if frequencies is None else frequencies, np.float64))
    # The axes are (receivers, their antennas, transmitters, their antennas, times, subcarriers).
    response = paths.cfr(offsets.tolist(), normalize_delays=False, normalize=False, out_type="numpy")[..., 0, :]
    _check_is_current(sides, paths)
    if _stations_transmit(stations, paths):
        sides.reverse()
        response = response.transpose(2, 3, 0, 1, 4)
    (devices, array), (users, user_array) = sides
    wavelength = SPEED_OF_LIGHT / float(_vector(scene.frequency)[0])
    # A synthetic array is traced at its centre alone, and given a flat wavefront at the carrier.
    settings: dict[str, Any] = {"plane_wave": bool(paths.synthetic_array), "squint": not paths.synthetic_array}
    if len(offsets) > 1:
        settings |= {"subcarriers": tuple(offsets.tolist()), "timing_sigma": 0.0 if synchronised else None}
    if array.num_ant > array.array_size:
        settings |= {"polarizations": 2, "polarization": "both"}
    elements = _points(array.normalized_positions)
    made = [
        traced_station(d.name, _vector(d.position), turning(_vector(d.orientation)), elements, wavelength, **settings)
        for d in devices
    ]
    first_antenna = np.zeros(3) if paths.synthetic_array else wavelength * _points(user_array.normalized_positions)[0]
    positions = np.array([_vector(u.position) + turning(_vector(u.orientation)) @ first_antenna for u in users])
    return traced_scene(made, list(response[:, :, :, 0].swapaxes(1, 2)), positions, area, snr_db, seed)


def _stations_transmit(stations: str | None, paths: Any) -> bool:
    if stations is None and paths.tx_array.array_size != paths.rx_array.array_size:
        return bool(paths.tx_array.array_size > paths.rx_array.array_size)
    if stations not in ("transmitters", "receivers"):
        found = "Both arrays are of one size" if stations is None else f"stations is {stations!r}"
        raise InputError(f'{found}. Say which devices are the stations: stations="transmitters" or "receivers".')
    return stations == "transmitters"


def _check_is_current(sides: list[tuple[list[Any], Any]], paths: Any) -> None:
    """Paths keep where they were traced from and to: each device, or each of its antennas."""
    for (devices, array), traced in zip(sides, (paths.targets, paths.sources), strict=True):
        ends = _points(traced)
        each = 1 if paths.synthetic_array else array.array_size
        reach = np.ptp(ends[:each], axis=0).sum() + _MOVED_M
        stated = np.repeat([_vector(device.position) for device in devices], each, axis=0)
        if ends.shape != stated.shape or np.abs(ends - stated).max() > reach:
            raise InputError("The scene's devices are not those that the paths were traced for. Run the solver again.")


def _vector(value: Any) -> FloatArray:
    return np.ravel(np.array(value, np.float64))


def _points(value: Any) -> FloatArray:
    """Mitsuba stores points as (3, count)."""
    return np.array(value, np.float64).reshape(3, -1).T
