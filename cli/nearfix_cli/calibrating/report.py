"""What `nearfix calibrate` prints."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from nearfix.adjustment import displacement
from nearfix.calibration.results import CalibrationResult, RoomReport, Trial
from nearfix.estimation.places.area import search_bounds
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Site, Station
from nearfix.support.text import counted, printable
from nearfix.types import FloatArray, IntArray
from nearfix_cli.locating.tally import length

THIN = 0.5
"""Wavelengths from the nearest surveyed point, beyond which an echo map knows little."""

_LISTED = 12  # numbers of epochs or antennas that are spelt out
_TERMS = {0: "moved x", 1: "moved y", 4: "moved z", 2: "turned", 5: "tilted", 6: "rolled"}
_NEAR = 0.1  # metres


def lines(site: Site, result: CalibrationResult, start: str) -> Iterator[str]:
    """The report. `site` is the one that was given, and `start` names the row of what the calibration began with."""
    if result.used:
        yield from _calibration(site, result, start)
    if result.walls:
        yield "\n" * bool(result.used) + result.walls


def _calibration(site: Site, result: CalibrationResult, start: str) -> Iterator[str]:
    yield from _stations(site, result)
    for name, room in result.rooms.items():
        yield from _room(result.site, result.site.station(name), room, result.users)
    yield f"\nAt {counted(len(result.held_out), 'epoch')} held out from a trial calibration:"
    before, after = _figures(result.before), _figures(result.after)
    yield from _table(
        [("", *after), (start, *(before.get(name, "none") for name in after)), ("after", *after.values())]
    )


def notes(site: Site, result: CalibrationResult, epochs: IntArray, positions: FloatArray, total: int) -> Iterator[str]:
    """`epochs` and `positions` are the numbers and the true positions of those that were chosen, of `total`."""
    is_noted = np.isfinite(positions).all(axis=1)
    if len(epochs) < total:
        among = " over those with a known position" if is_noted.all() else ""
        yield f"Used {len(epochs)} of {total} epochs, spread evenly{among}."
    yield from result.notes
    if len(result.doubtful):
        which = f"{'epoch' if len(result.doubtful) == 1 else 'epochs'} {_listed(epochs[result.doubtful])}"
        yield f"No station found the user at the position of {which}, which was ignored. Was it noted wrongly?"
    known_height = positions.shape[1] == 3 and site.height_range is None and is_noted.any()
    if known_height and abs((height := np.median(positions[is_noted, 2])) - site.user_height) > 0.02:
        yield (
            f"The walk is at a height of {height:.3g} m, but fixes assume user_height_m = {site.user_height:g}. "
            "Set it to the users' height in the new site file."
        )


def survey_gaps(bounds: FloatArray, positions: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Over the plan within `bounds`: xs, ys, and the metres to the nearest surveyed point, shape (ys, xs)."""
    xs, ys = np.linspace(bounds[0, :2], bounds[1, :2], 240).T
    return xs, ys, KDTree(positions[:, :2]).query(np.stack(np.meshgrid(xs, ys), axis=-1))[0]


def _stations(site: Site, result: CalibrationResult) -> list[str]:
    pairs = [pair for pair in zip(site.stations, result.site.stations, strict=True) if pair[0].id in result.used]
    terms = [term for term in _TERMS if any(displacement(*pair)[term] for pair in pairs)]
    delayed = any(np.any(model_delays(new)) for _, new in pairs)
    imperfect = any(new.direction_sigma for _, new in pairs)
    optional = [*["delays"] * delayed, *["direction error"] * imperfect]
    rows = [["station", "direct path", *(_TERMS[term] for term in terms), *optional, "gains", "dead antennas"]]
    for old, new in pairs:
        steps, sigmas = displacement(old, new), np.sqrt(np.diag(new.full_pose_covariance))
        row = [printable(new.id), f"{len(result.used[new.id])} of {result.heard[new.id]}"]
        for term in terms:
            step, sigma = steps[term], sigmas[term]
            if not step:
                row.append("kept")
            elif _TERMS[term].startswith("moved"):
                row.append(f"{1e3 * step:+.1f} ± {1e3 * sigma:.1f} mm")
            else:
                row.append(f"{math.degrees(step):+.3f} ± {math.degrees(sigma):.3f}°")
        if delayed:
            delays = model_delays(new)
            row.append("none" if delays is None else f"{1e9 * delays.min():+.2f} to {1e9 * delays.max():+.2f} ns")
        if imperfect:
            row.append(_direction_error(new))
        gains = np.ones(0) if new.calibration is None else new.calibration.gains
        is_kept = np.allclose(model_gains(new), model_gains(old) * (model_gains(new) != 0))
        row.append("kept" if is_kept else "reset" if np.isin(gains, (0, 1)).all() else "learnt")
        rows.append([*row, _listed(np.flatnonzero(gains == 0)) or "none"])
    return _table(rows)


def _direction_error(station: Station) -> str:
    if not station.direction_sigma:
        return "none"
    is_mapped = station.calibration is not None and station.calibration.direction_map is not None
    return f"{math.degrees(station.direction_sigma):.2f}°{' after its map' if is_mapped else ''}"


def _room(site: Site, station: Station, room: RoomReport, positions: FloatArray) -> Iterator[str]:
    yield f"\n{printable(station.id)} alone, at {counted(len(room.epochs), 'epoch')} held out a quarter at a time:"
    rows: list[tuple[str, ...]] = [("", "median error", f"within {100 * _NEAR:.0f} cm", f"over {site.ok_error:g} m")]
    for name, errors in (("without the echo map", room.without_map), ("with the echo map", room.with_map)):
        if errors is not None:
            shares = np.mean(errors < _NEAR), np.mean(errors > site.ok_error)
            rows.append((name, length(float(np.median(errors))), *(f"{share:.0%}" for share in shares)))
    yield from _table(rows)
    verdict = "The map helps, and is kept. " if room.mapped else "The map does not help, and is left out. "
    wrong = np.mean(room.sure & (room.errors > site.ok_error))
    yield f"{verdict * (room.with_map is not None)}{room.sure.mean():.0%} would be ok, and {wrong:.1%} ok yet wrong."
    (xs, ys, gaps), reach = survey_gaps(search_bounds(site, station), positions), THIN * station.array.wavelength
    if gaps.max() > reach:
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        yield (
            f"{np.mean(gaps > reach):.0%} of the area is over half a wavelength ({length(reach)}) from a surveyed "
            f"point, most of all near ({xs[column]:.1f}, {ys[row]:.1f}) m. --plot shows where."
        )


def _figures(trial: Trial) -> dict[str, str]:
    """By their headings. A miss is given as the angle that it is at broadside."""
    figures = {"ok fixes": f"{sum(fix.status == 'ok' for fix in trial.fixes)} of {len(trial.fixes)}"}
    if len(errors := trial.errors[~np.isnan(trial.errors)]):
        where = "" if len(errors) == len(trial.errors) else f" at {len(errors)} known"
        for name, error in (("median error", float(np.median(errors))), ("worst error", float(errors.max()))):
            figures[name + where] = length(error) if error < math.inf else "no fix"
    if len(misses := trial.misses[~np.isnan(trial.misses)]):
        figures["median miss of a bearing"] = f"{np.degrees(np.median(misses)):.3g}°"
    if trial.shares.size:
        figures["power explained"] = f"{trial.shares.mean():.0%}"
    return figures


def _listed(numbers: IntArray) -> str:
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return ", ".join(map(str, numbers[:_LISTED])) + more


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
