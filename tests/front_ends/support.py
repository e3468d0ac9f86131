"""Sites and front ends from a few lines of TOML, and the snapshots that a front end makes of some bytes."""

import json

import numpy as np

from nearfix import load_site
from nearfix.front_ends import load_front_end
from nearfix.front_ends.decoding import Decoder
from nearfix.front_ends.protocol import Chunk, Skips


def lines(keys):
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in keys.items() if value is not None)


def small_site(folder, stations=1, antennas=4, phase_sign=None, **keys):
    text = "[site]\n" + lines({"frequency_hz": 3.75e9, "area_m": [[0, 0], [10, 8]]} | keys)
    for number in range(stations):
        pose = {"id": f"bs{number + 1}", "position_m": [4 * number, -1, 0], "rotation_deg": 0, "antennas": antennas}
        text += "[[stations]]\n" + lines(pose | {"phase_sign": phase_sign})
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


def front_end(folder, site, users=(), **keys):
    (folder / "radio.toml").write_text(lines(keys) + "".join("[[users]]\n" + lines(user) for user in users))
    return load_front_end(folder / "radio.toml", site)


def decode(radio, data, piece=997):
    """The snapshots and the notes. The bytes come in pieces that have nothing to do with the frames."""
    decoder, packets = Decoder(radio, radio.site.stations, skips := Skips()), []
    for start in range(0, len(data), piece):
        packets += decoder.push(Chunk(data[start : start + piece], start))
    return [*packets, *decoder.finish()], " ".join(skips.notes())


def noise(rng, *shape):
    """Of unit variance."""
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def cf32(samples):
    return np.ascontiguousarray(samples, np.complex64).tobytes()


def mismatch(found, true):
    """The relative error that is left after the best common gain and phase."""
    scale = np.vdot(true, found) / np.vdot(true, true)
    return np.linalg.norm(found - scale * true) / np.linalg.norm(found)
