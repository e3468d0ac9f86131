"""From DeepMIMO. The conventions were checked against its version 4.0.5."""

from typing import Any

import numpy as np

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings.ray_tracers.scene import TracedScene, traced_scene
from nearfix.recordings.ray_tracers.stations import traced_station, turning
from nearfix.site.model import Area, Station


def from_deepmimo(
    dataset: Any, *, area: Area | None = None, synchronised: bool = True, snr_db: float | None = 30.0, seed: int = 0
) -> TracedScene:
    """The site and the snapshots of what `deepmimo.load` gave, or of a list of its datasets for the same users.

    Each base station is a station, named bs1, bs2 and so on. The channels are computed with each dataset's own
    `ch_params`, and each user is its first antenna. The other arguments are as for `from_sionna`.
    """
    # A dataset raises KeyError for an attribute that it lacks, so its own `datasets` is looked up directly.
    links = (
        dataset if isinstance(dataset, list | tuple) else getattr(dataset, "__dict__", {}).get("datasets", [dataset])
    )
    if not links or not all(hasattr(type(link), "compute_channels") for link in links):
        raise InputError(
            f"from_deepmimo got a {type(dataset).__name__}, but it needs what deepmimo.load gives, in version 4. "
            "Of a dynamic scenario, give one scene: dataset[0]."
        )
    positions = np.array(links[0].rx_pos, np.float64)
    if not all(np.array_equal(link.rx_pos, positions) for link in links):
        raise InputError(
            "The base stations' datasets are for different users. Load one set of receivers, as in "
            "deepmimo.load(name, rx_sets=[N]) with a number that deepmimo.summary lists, and trim each dataset alike."
        )
    if not all(link.ch_params["freq_domain"] for link in links):
        raise InputError("The channel parameters ask for the time domain, but nearfix needs freq_domain = 1.")
    # A trimmed dataset cannot use its own parameters unless they are passed. This also draws any random rotation.
    channels = [np.asarray(link.compute_channels(**link.ch_params))[:, 0] for link in links]
    stations = [_station(f"bs{number}", link, synchronised) for number, link in enumerate(links, 1)]
    return traced_scene(stations, channels, positions, area, snr_db, seed)


def _station(name: str, link: Any, synchronised: bool) -> Station:
    antenna, ofdm = link.ch_params["bs_antenna"], link.ch_params["ofdm"]
    horizontal, vertical = (int(count) for count in antenna["shape"][:2])
    row, column = np.divmod(np.arange(horizontal * vertical), horizontal)
    elements = float(antenna["spacing"]) * np.stack([0 * row, column, row], axis=1)
    turn = turning(np.radians(antenna["rotation"])[::-1])  # its angles are about x, y and z
    settings: dict[str, Any] = {"plane_wave": True, "squint": False}
    indices, count = np.asarray(ofdm["selected_subcarriers"]), int(ofdm["subcarriers"])
    if ofdm["rx_filter"]:  # the channel is then the DFT of taps, whose upper half lies below the carrier
        indices = (indices + count // 2) % count - count // 2
    if len(indices) > 1:
        offsets = indices * float(ofdm["bandwidth"]) / count
        settings |= {"subcarriers": tuple(offsets.tolist()), "timing_sigma": 0.0 if synchronised else None}
    wavelength = SPEED_OF_LIGHT / float(link.rt_params["frequency"])
    return traced_station(name, link.tx_pos, turn, elements - elements.mean(axis=0), wavelength, **settings)
