"""The snapshot that a station's /docs offers to send."""

from typing import Any

import numpy as np

from nearfix.site.conventions import look_axis, model_gains, to_samples
from nearfix.site.model import Site, Station
from nearfix_services.common.parameters import EXAMPLE_EPOCH, EXAMPLE_USER


def example_snapshot(site: Site, station: Station) -> tuple[str, dict[str, Any]]:
    """A summary, and the JSON value of a direct path from one place, which is the same at all stations of a site."""
    if site.area:
        x, y = np.mean(site.area, axis=0)
    else:
        x, y = np.mean([s.position + 20 * s.array.aperture * s.frame[1] for s in site.stations], axis=0)[:2]
    point, radio = (x, y, site.user_height), station.radio
    response = radio.response(station.pose.direct_path(point), station.pose.ahead(point) < 0)
    heard = radio.combine((model_gains(station) * response.T).T)
    heard = np.multiply.outer(heard, np.ones(look_axis(station)))
    noise = np.random.default_rng(0).normal(size=(*heard.shape, 2)) @ np.array([1, 1j])
    samples = to_samples(station, 10 * heard / (np.abs(heard).max() or 1) + 0.1 * noise).round(2)
    parts = {"re": samples.real.tolist(), "im": samples.imag.tolist()}
    summary = f"A user at ({x:.2f}, {y:.2f}) m. Send each station's example, then ask fusion for the fix"
    return summary, {"user": EXAMPLE_USER, "epoch": EXAMPLE_EPOCH, "samples": parts}
