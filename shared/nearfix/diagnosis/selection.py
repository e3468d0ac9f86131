"""The ways into a diagnosis: from arrays, or from a recording, of which a few epochs are chosen."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nearfix.diagnosis import wording
from nearfix.diagnosis.corrections.order import reordering
from nearfix.diagnosis.evidence import Evidence, spread
from nearfix.diagnosis.examination import examine
from nearfix.diagnosis.findings import Diagnosis, Finding
from nearfix.diagnosis.scoring import Scorer
from nearfix.diagnosis.trial import Trial
from nearfix.errors import InputError
from nearfix.recordings.layout import order_by_size
from nearfix.recordings.recording import block_shape, corner, padded
from nearfix.site.looks import strongest_look, with_one_look
from nearfix.site.model import Site
from nearfix.types import ComplexArray, FloatArray, IntArray

EPOCHS = 16
"""A diagnosis looks at this many epochs at most, spread evenly over those it is given."""
_FEWEST_EPOCHS = 8
_MOST_SAMPLES = 1 << 19
"""Large snapshots get fewer epochs."""
_NOT_EXAMINED = (
    "Stations of fewer than four antennas are not examined for wrong settings. They locate less precisely, so set "
    "ok_error_m to what you can accept. `nearfix calibrate` learns their phases and their cables' delays."
)


def diagnose(site: Site, samples: ArrayLike, positions: ArrayLike | None = None) -> list[Finding]:
    """The causes of a bad fit between a site and samples of shape (epochs, stations, antennas[, subcarriers]).

    `positions`, shape (epochs, 2 or 3), is the truth where known. A remedy is named only if it restores the fit.
    The list is empty if no cause is found, as when the data fit.
    """
    recording, truth = _checked(site, samples, positions)
    return list(diagnose_epochs(site, lambda row: recording[row], len(recording), truth).findings)


def diagnose_walk(
    site: Site,
    samples: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    stations: Collection[str] | None = None,
    suspicious: bool = True,
) -> list[Finding]:
    """The mistakes that stand in the way of calibrating the `stations` with these ids, or all.

    None of the findings advises a calibration. A walk is `suspicious` if its calibration failed or moved a station far.
    """
    recording, truth = _checked(site, samples, positions)
    chosen = [i for i, station in enumerate(site.stations) if stations is None or station.id in stations]
    part = replace(site, stations=tuple(replace(site.stations[i], calibration=None) for i in chosen))
    found = _diagnosis(part, lambda row: recording[row][chosen], len(recording), truth, suspicious, unknown_gains=True)
    return [finding for finding in found.findings if not finding.advises_calibration]


def diagnose_epochs(
    site: Site,
    read: Callable[[int], ComplexArray],
    count: int,
    positions: FloatArray | None,
    *,
    suspicious: bool = True,
) -> Diagnosis:
    """Examine a recording of `count` epochs. `read(row)` gives one, shape (stations, antennas[, subcarriers]).

    Unless the fit is `suspicious`, only each station's own samples are looked at, unless they show a mistake.
    """
    return _diagnosis(site, read, count, positions, suspicious, unknown_gains=False)


def _diagnosis(
    site: Site,
    read: Callable[[int], ComplexArray],
    count: int,
    positions: FloatArray | None,
    suspicious: bool,
    unknown_gains: bool,
) -> Diagnosis:
    """Examine the strongest look of each station that is not small.

    A wrong setting spoils all looks alike, and any phases fit some direction at one to three antennas.
    """
    plain = with_one_look(site)
    larger = [i for i, station in enumerate(plain.stations) if not station.radio.is_small]
    diagnosis = Diagnosis()
    if larger and count:
        part = replace(plain, stations=tuple(plain.stations[i] for i in larger))
        rows, positions = _chosen_rows(part, count, positions)

        def epoch(row: int) -> ComplexArray:
            return np.asarray((read(row) if plain is site else _one_look(site, read(row)))[larger])

        epochs = [epoch(row) for row in rows.tolist()]
        previous = [epoch(row - 1) if row else np.zeros_like(epochs[0]) for row in rows.tolist()]
        block, before = _stacked(epochs), _stacked(previous)
        evidence = Evidence(part, _split(part, block), rows, positions, unknown_gains, suspicious)
        with np.errstate(all="ignore"):
            order = order_by_size(part.stations, block)
            diagnosis = _reordered(evidence, order, block, before) if order else examine(evidence, _split(part, before))
    if suspicious and not diagnosis.findings and len(larger) < len(site.stations):
        return replace(diagnosis, observation=_NOT_EXAMINED)
    return replace(diagnosis, mended=diagnosis.mended and _whole(site, diagnosis.mended, larger))


def _chosen_rows(site: Site, count: int, positions: FloatArray | None) -> tuple[IntArray, FloatArray | None]:
    """Epochs that are spread over the recording, and its truth. That is used only if enough epochs have one."""
    size = sum(int(np.prod(station.snapshot_shape)) for station in site.stations)
    wanted = max(_FEWEST_EPOCHS, min(EPOCHS, _MOST_SAMPLES // size))
    if positions is not None:
        known = np.flatnonzero(np.isfinite(positions[:, :2]).all(axis=1))
        if len(known) >= min(count, wanted) / 2:
            return known[spread(len(known), wanted)], positions
    return spread(count, wanted), None


def _one_look(site: Site, epoch: ComplexArray) -> ComplexArray:
    looks = [strongest_look(s, own[corner(site, s)][None]) for s, own in zip(site.stations, epoch, strict=True)]
    return np.asarray(padded(with_one_look(site), looks)[0])


def _whole(site: Site, mended: Site, columns: list[int]) -> Site:
    """The mended site of the stations in these columns, with the given site's other stations and its looks."""
    stations = list(site.stations)
    for column, station in zip(columns, mended.stations, strict=True):
        given = site.station(station.id)
        both: dict[str, Any] = {"polarizations": 2, "polarization": "both"} if given.polarization == "both" else {}
        stations[column] = replace(station, looks=given.looks, look_carriers=given.look_carriers, **both)
    return replace(mended, stations=tuple(stations))


def _reordered(given: Evidence, order: list[int], block: ComplexArray, before: ComplexArray) -> Diagnosis:
    """Go on from the order that the stations' sizes show, since the samples cannot even be cut out in the site's."""

    def under(ids: Iterable[str]) -> Evidence:
        site = replace(given.site, stations=tuple(map(given.site.station, ids)))
        return replace(given, site=site, samples=_split(site, block), suspicious=True)

    ids = [station.id for station in given.site.stations]
    sized = under(ids[i] for i in order)
    rest = examine(sized, _split(sized.site, before))
    mended = rest.mended or sized.site
    final = under(station.id for station in mended.stations)
    correction = reordering(given.site, [ids.index(station.id) for station in mended.stations])
    scorer = Scorer(given.site)
    hint = wording.hint((correction,), Trial(scorer, given), Trial(scorer, final), is_alone=True)
    return replace(rest, findings=(hint, *(f for f in rest.findings if f.causes != ("order",))), mended=mended)


def _stacked(epochs: Sequence[ComplexArray]) -> ComplexArray:
    """Shape (epochs, stations, antennas, subcarriers or 1)."""
    block = np.array(epochs, dtype=np.complex128)
    return block.reshape(*block.shape[:3], -1)


def _split(site: Site, block: ComplexArray) -> tuple[ComplexArray, ...]:
    """Each station's own samples, without the padding that makes them all one size."""
    shapes = [station.snapshot_shape for station in site.stations]
    return tuple(block[:, i, : shape[0], : (*shape, 1)[1]].reshape(-1, *shape) for i, shape in enumerate(shapes))


def _checked(site: Site, samples: ArrayLike, positions: ArrayLike | None) -> tuple[ComplexArray, FloatArray | None]:
    try:
        recording = np.asarray(samples)
        recording = recording if recording.dtype.kind == "c" else recording.astype(np.complex128)
        truth = None if positions is None else np.asarray(positions, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples and positions must be arrays of numbers: {error}.") from error
    shapes = [station.snapshot_shape for station in site.stations]
    sizes = block_shape(site, 1)[2:]
    if len(shapes) == 1 and recording.shape[1:] == shapes[0]:
        recording = recording[:, None]
    if recording.shape[1:] != (len(shapes), *sizes):
        needed = ", ".join(map(str, (len(shapes), *sizes)))
        raise InputError(f"The samples have shape {recording.shape}, but the site needs (epochs, {needed}).")
    if truth is not None and truth.shape not in ((len(recording), 2), (len(recording), 3)):
        raise InputError(f"The positions have shape {truth.shape}, but the samples need ({len(recording)}, 2 or 3).")
    return recording, truth
