"""Whether the points of a walk can determine a station's calibration, and if not, why.

Let J hold the derivatives of the measured cosines by the pose's terms, a row for each point of the walk, and let j be
such a row at another place. The fit leaves an error there of √(j·(JᵀJ)⁻¹·jᵀ) times one measurement's: the leverage.
It is large where the points lie at one bearing, on one line, or in a small part of the area.
"""

import itertools
import math

import numpy as np

from nearfix.calibration.neighbours import false_neighbours
from nearfix.calibration.pose import PoseProblem, plausible
from nearfix.calibration.refinement import StationFit
from nearfix.calibration.walk import MIN_POINTS, Observations, in_view
from nearfix.model.coordinates import COSINE
from nearfix.site.model import Site, Station

MIN_DIRECT = 8
"""Points with a direct path to each station: they give twice as many cosines as its pose has unknowns."""
MIN_KEPT = 3
"""In place of MIN_POINTS and MIN_DIRECT, where no pose is fitted: two to agree on the gains, and one to try them on."""

_MIN_SPREAD = 5.0  # degrees of bearing
_MAX_LEVERAGE = 10.0  # its median over the area
_MAX_INCOHERENT = 0.2  # share of the antennas
_MIN_DIRECT_SHARE = 0.5  # of the visible points, unless those that fit do so closely
_CLOSE_FIT = 1 / 20  # of the tolerance; misses that fall within it by chance have a median near a half


def objection(
    site: Site, problem: PoseProblem, observed: Observations, fit: StationFit | None, *, is_survey: bool = True
) -> str | None:
    """Why this fit cannot be trusted, as the rest of a sentence that starts with the station's name."""
    declared = problem.declared
    visible = observed.only(in_view(declared, observed.positions))
    if reason := shortfall(site, problem, declared, visible):
        return reason
    if pairs := false_neighbours(declared, visible):
        return (
            f"has antennas that the recording holds side by side, but whose phases do not move together, such as "
            f"{min(pairs[0])} and {max(pairs[0])}. Check that the recording holds the antennas in the array's order "
            "(not sorted as text, nor in swapped blocks), and that they share one oscillator."
        )
    direct = observed.only(np.isin(observed.epochs, [] if fit is None else fit.used))
    # Of many wrong points a few fit by chance, but loosely.
    fits_closely = fit is not None and fit.scatter < _CLOSE_FIT and direct.point_count >= MIN_POINTS
    if fit is None or not (
        fits_closely or direct.point_count >= max(_least_points(problem), _MIN_DIRECT_SHARE * visible.point_count)
    ):
        if not is_survey:
            return (
                f"finds a direct path where the other stations put the user at {direct.point_count} of "
                f"{visible.point_count} points, too few to trust. Check its pose, its phase_sign and the order of its "
                "antennas, and that it sees the users above the noise."
            )
        return (
            f"finds a direct path where the position says at {direct.point_count} of {visible.point_count} points, too "
            "few to trust. Check that the positions belong to these epochs and are in the site's frame, in metres; "
            f"that its pose is {'exact' if problem.keep_pose else 'roughly right'}; and that it sees the points above "
            "the noise."
        )
    if fit.incoherent > _MAX_INCOHERENT * declared.array.antennas:
        return (
            f"has {fit.incoherent} antennas that are as strong as the others but do not follow the direct path. Check "
            "their order in the recording. If they are broken, list them in dead_antennas."
        )
    if not plausible(declared, fit.station, *problem.reach):
        x, y, z = fit.station.position
        return (
            f"fits only far from its declared pose, near ({x:.1f}, {y:.1f}, {z:.1f}) m and "
            f"{np.degrees(fit.station.rotation):.0f}°. Check its pose, and the spacing and order of its antennas."
        )
    return shortfall(site, problem, fit.station, direct)


def _least_points(problem: PoseProblem) -> int:
    return MIN_KEPT if problem.keep_pose else MIN_DIRECT


def shortfall(site: Site, problem: PoseProblem, station: Station, observed: Observations) -> str | None:
    """What these points lack."""
    needed = _least_points(problem)
    if station.combiner is not None:
        # Each point gives one equation an output, less one for its own factor. Ask for two for each gain.
        outputs = station.radio.sample_shape[0]
        needed = max(needed, math.ceil(2 * station.array.antennas / (outputs - 1)))
    if observed.point_count < needed:
        return (
            f"has a usable direct path at {observed.point_count} points, but needs {needed}. "
            "Add points that it can see, in front of its array."
        )
    if problem.keep_pose:
        return None
    observed = observed.only(np.unique(observed.points, return_index=True)[1])
    bearings = np.sort(np.degrees(np.arccos(station.pose.direct_path(observed.positions)[:, COSINE].clip(-1, 1))))
    spread = bearings[-2] - bearings[1]  # a lone point elsewhere could be wrong unnoticed
    if spread < _MIN_SPREAD:
        return (
            f"sees the points at nearly one bearing (within {spread:.1f}°), where a rotation looks like a phase ramp "
            "across the antennas. Add points far to the left and right as seen from it."
        )
    if (leverage := _leverage(site, problem, station, observed)) > _MAX_LEVERAGE:
        heights = " and high and low" if site.dimensions == 3 else ""
        return (
            f"sees the points along one line or in too small a part of area_m: elsewhere its bearings would be "
            f"{leverage:.0f} times worse than it can measure. Spread the points over the area, near and far{heights}, "
            "or make area_m smaller."
        )
    return None


def _leverage(site: Site, problem: PoseProblem, station: Station, observed: Observations) -> float:
    """The error that the fit leaves in a cosine at a typical place of the area, in units of one measurement's error."""
    if site.area is None:
        return 0.0
    xs, ys = (np.linspace(low, high, 17)[1::2] for low, high in zip(*site.area, strict=True))
    zs = np.linspace(*site.height_range or (site.user_height,) * 2, 5)[1::2]
    places = np.array(list(itertools.product(xs, ys, zs)))
    places = places[in_view(station, places)]
    free = problem.scales > 0
    if not len(places):
        return 0.0
    in_area = problem.sensitivities(station, places)[..., free].reshape(-1, free.sum())
    on_walk = problem.sensitivities(station, observed.positions)[..., free].reshape(-1, free.sum())
    _, values, vectors = np.linalg.svd(on_walk, full_matrices=False)
    return math.sqrt(np.median(np.sum((in_area @ vectors.T / np.maximum(values, 1e-9)) ** 2, axis=1)))
