"""Plain triangulation: the position whose bearings best match each station's strongest path.

    minimise  Σ_i ln(1 + (e_i(x) / c)²),   e_i(x) = (measured_i − predicted_i(x)) / beam_i

i runs over the stations' direction cosines, or over the coordinates of a station's place. Cauchy's loss keeps one
echo from dragging the position away. The covariance is that of weighted least squares, s²·(JᵀWJ)⁻¹, where s² comes from
the residuals, and it is widened by Fisher's F for their few degrees of freedom.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy import optimize, special

from nearfix.estimation.measurement import Report
from nearfix.fusion.packing import site_extent
from nearfix.fusion.results import Fix, Verdict, longest_semi_axis
from nearfix.model.coordinates import COSINE, UP_COSINE
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_OUTLIER_BEAMS = 0.25
"""c: a bearing that misses by more than this counts for less."""
_GRID = (60, 60, 6)
"""Cells in x, y and z of the search that gives the descent its start."""


class Triangulation:
    """A `Fusion` that uses neither the paths' covariances nor their ranges or delays."""

    def __init__(self, site: Site) -> None:
        self._site, size = site, site.dimensions
        centres, margin = np.array([station.position[:2] for station in site.stations]), site_extent(site) / 2
        area = site.area or (centres.min(axis=0) - margin, centres.max(axis=0) + margin)
        lower, upper = np.column_stack([area, site.height_range or (0, 0)])[:, :size]
        self._cells = np.array(list(itertools.product(*map(np.linspace, lower, upper, _GRID))))

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix is ok if its 95% region is within the site's `ok_ellipse`."""
        site = self._site
        used = [s for s in site.stations if s.id in reports and len(reports[s.id].measurements)]
        verdicts = tuple(_verdict(station.id, reports.get(station.id)) for station in site.stations)

        def misses(position: FloatArray) -> FloatArray:
            return np.concatenate([self._misses(station, reports[station.id], position) for station in used], axis=-1)

        if not used or (on_grid := misses(self._cells)).shape[1] < site.dimensions:
            return Fix("none", None, None, verdicts, "there are too few bearings")
        start = self._cells[np.log1p((on_grid / _OUTLIER_BEAMS) ** 2).sum(axis=1).argmin()]
        found = optimize.least_squares(misses, start, loss="cauchy", f_scale=_OUTLIER_BEAMS)
        covariance = _covariance(found.fun, optimize.approx_fprime(found.x, misses), site_extent(site))
        if (reach := longest_semi_axis(covariance)) > site.ok_ellipse:
            return Fix("degraded", found.x, covariance, verdicts, f"the position is known only to {reach:.2f} m")
        return Fix("ok", found.x, covariance, verdicts)

    def _misses(self, station: Station, report: Report, position: FloatArray) -> FloatArray:
        """e(x) of one station, shape (..., measurements), for positions of shape (..., 2 or 3)."""
        if places := report.places:
            return np.asarray((places[0].position[: position.shape[-1]] - position) / (station.array.wavelength / 2))
        if self._site.height_range is None:
            position = np.insert(position, 2, self._site.user_height, axis=-1)
        path, radio = report.paths[0], station.radio
        cosines = [coordinate for coordinate in (COSINE, UP_COSINE) if coordinate in path.observed]
        misses = (np.array(path.coordinates) - station.pose.direct_path(position))[..., cosines]
        periods = np.minimum(radio.periods[cosines], 4.0)  # the nearest grating lobe counts
        return np.asarray(((misses + periods / 2) % periods - periods / 2) / radio.resolution[cosines])


def _covariance(misses: FloatArray, jacobian: FloatArray, extent: float) -> FloatArray:
    """With no more measurements than unknowns, each error is taken to be uniform over a beam."""
    weights, size = 1 / (1 + (misses / _OUTLIER_BEAMS) ** 2), jacobian.shape[1]
    variance = 1 / 12
    if (freedom := len(misses) - size) > 0:
        widening = size * special.fdtri(size, freedom, 0.95) / special.chdtri(size, 0.05)
        variance = max(widening * weights @ misses**2 / freedom, 1e-18)
    return np.asarray(np.linalg.inv(jacobian.T * weights @ jacobian / variance + np.eye(size) / extent**2))


def _verdict(station_id: str, report: Report | None) -> Verdict:
    if report is None:
        return Verdict(station_id, "missing", "no report")
    if not len(report.measurements):
        return Verdict(station_id, "rejected", "no path above the noise")
    return Verdict(station_id, "used", None, 0, report)
