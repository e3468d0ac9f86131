"""Objects with the attributes and the conventions of Sionna RT 2.2.0 and DeepMIMO 4.0.5, for direct paths."""

from types import SimpleNamespace

import numpy as np

C, CARRIER = 299_792_458.0, 28e9
WAVELENGTH = C / CARRIER
STATIONS = np.array([[-20, -7, 5], [20, -7, 6], [0, 0, 9]])
YAW_PITCH_ROLL = np.array([[0.4, 0.2, 0.1], [2.8, 0.25, -0.3], [0.3, np.pi / 2, 0]])
USERS = np.array([[-6, 2, 1.5], [3, -3, 1.5], [8, 1, 1.5]])


def turned(points, yaw, pitch, roll):
    """TR 38.901, equation 7.1-1: about x, then y, then z."""
    points = np.array(points, float)
    for angle, (a, b) in ((roll, (1, 2)), (pitch, (2, 0)), (yaw, (0, 1))):
        plane = (points[:, a] + 1j * points[:, b]) * np.exp(1j * angle)
        points[:, a], points[:, b] = plane.real, plane.imag
    return points


def plane_wave(station, antennas, user, offsets):
    distance = np.linalg.norm(user - station)
    lead = antennas @ (user - station) / distance
    return np.outer(np.exp(2j * np.pi * lead / WAVELENGTH), np.exp(-2j * np.pi * (CARRIER + offsets) * distance / C))


def sionna_array(rows, columns, polarizations=1):
    """Counted down the columns, from the top and the least y. Points are stored as (3, count)."""
    places = [(0, (c - (columns - 1) / 2) / 2, ((rows - 1) / 2 - r) * 0.7) for c in range(columns) for r in range(rows)]
    return sionna_antennas(places, polarizations)


def sionna_antennas(places, polarizations=1):
    positions = np.float32(places).T
    return SimpleNamespace(normalized_positions=positions, array_size=len(places), num_ant=polarizations * len(places))


def sionna(array, synthetic, uplink=False):
    """A scene and its paths."""

    def devices(positions, orientations):
        point = lambda values: np.float32(values)[:, None]  # noqa: E731
        poses = enumerate(zip(positions, orientations, strict=True))
        return {f"d{n}": SimpleNamespace(name=f"d{n}", position=point(p), orientation=point(o)) for n, (p, o) in poses}

    antennas = [WAVELENGTH * turned(array.normalized_positions.T, *angles) for angles in YAW_PITCH_ROLL]

    def link(station, own, user, offsets):
        if synthetic:
            return plane_wave(station, own, user, offsets)
        return np.exp(-2j * np.pi * np.outer(np.linalg.norm(station + own - user, axis=1), CARRIER + offsets) / C)

    def cfr(frequencies, normalize_delays=True, normalize=False, out_type="drjit"):
        assert not normalize_delays, "or the stations lose their common clock"
        links = [
            [link(*s, user, np.array(frequencies)) for user in USERS] for s in zip(STATIONS, antennas, strict=True)
        ]
        ports = np.concatenate([np.array(links) * gain for gain in (1, 0.5j)[: array.num_ant // array.array_size]], 2)
        up = ports.transpose(0, 2, 1, 3)[:, :, :, None, None]
        return up if uplink else up.transpose(2, 3, 0, 1, 4, 5)

    ends = STATIONS if synthetic else np.concatenate(STATIONS[:, None] + antennas)
    sides = [
        (devices(STATIONS, YAW_PITCH_ROLL), array, ends.T),
        (devices(USERS, 0 * USERS), sionna_array(1, 1), USERS.T),
    ]
    (transmitters, tx_array, sources), (receivers, rx_array, targets) = sides[::-1] if uplink else sides
    scene = SimpleNamespace(transmitters=transmitters, receivers=receivers, frequency=np.float32([CARRIER]))
    arrays = {"tx_array": tx_array, "rx_array": rx_array, "synthetic_array": synthetic}
    return scene, SimpleNamespace(cfr=cfr, sources=sources, targets=targets, **arrays)


class DeepMimoDataset:
    """One base station. Its shape is [horizontal, vertical], and its rotation in degrees about x, y and z."""

    def __init__(self, index, shape, selected):
        self.tx_pos, self.rx_pos, self.rt_params = STATIONS[index, None], USERS, {"frequency": CARRIER}
        antenna = {"shape": shape, "spacing": 0.5, "rotation": np.degrees(YAW_PITCH_ROLL[index, ::-1])}
        ofdm = {"subcarriers": 64, "selected_subcarriers": selected, "bandwidth": 128e6, "rx_filter": 0}
        self.ch_params = {"bs_antenna": antenna, "ofdm": ofdm, "freq_domain": 1}
        self.heard = np.ones(len(USERS))

    def compute_channels(self, bs_antenna, ofdm, freq_domain):
        places = [(0, y / 2, z / 2) for z in range(bs_antenna["shape"][1]) for y in range(bs_antenna["shape"][0])]
        antennas = WAVELENGTH * turned(places, *np.radians(bs_antenna["rotation"])[::-1])
        offsets = 2e6 * np.array(ofdm["selected_subcarriers"])
        links = [plane_wave(self.tx_pos[0], antennas, user, offsets) for user in USERS]
        return (np.array(links) * self.heard[:, None, None])[:, None]


def deepmimo(shape, selected=range(32)):
    return SimpleNamespace(datasets=[DeepMimoDataset(index, shape, selected) for index in range(len(STATIONS))])
