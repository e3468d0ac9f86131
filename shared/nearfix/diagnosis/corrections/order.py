"""A recording that holds the stations in another order than the site file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from nearfix.diagnosis.corrections.antennas import assignment
from nearfix.diagnosis.evidence import Account, Correction, of_site
from nearfix.diagnosis.scoring import focus_merit, loose_fixes, true_track
from nearfix.diagnosis.trial import Trial
from nearfix.site.model import Site
from nearfix.types import FloatArray

_EVERY_ORDER_UP_TO = 4  # stations
_EVERY_PAIR_UP_TO = 10  # stations. The search with no track to start from grows with their fourth power.
_KEEPS_ITS_PLACE = 1.0  # nats, so that a station that matches no column stays


def reordering(site: Site, order: Sequence[int]) -> Correction:
    """The correction for a recording whose column j holds the samples of station `order[j]`."""
    ids = [site.stations[i].id for i in order]
    return of_site(
        "order",
        f"the recording seems to hold the stations in another order than the site file: {', '.join(ids)}",
        lambda given: replace(given, stations=tuple(map(given.station, ids))),
        stations=tuple(station.id for i, station in enumerate(site.stations) if order[i] != i),
        advice="Put the [[stations]] tables in that order.",
    )


def station_orders(trial: Trial) -> Iterator[Account]:
    """Every order of a few stations. Of more, the usual ones, and the best for each guess at the users' track."""
    site, count = trial.evidence.site, len(trial.evidence.ids)
    plain = list(range(count))
    orders: list[Sequence[int]] = list(permutations(plain)) if count <= _EVERY_ORDER_UP_TO else []
    if not orders and len(trial.suspects) > 1:
        orders = [plain[::-1], plain[1:] + plain[:1], plain[-1:] + plain[:-1], np.argsort(trial.evidence.ids).tolist()]
        orders += [_best_order(trial, track) for track in _tracks(trial)]
    shapes = [station.snapshot_shape for station in site.stations]
    return ((reordering(site, order),) for order in orders if [shapes[i] for i in order] == shapes)


def _tracks(trial: Trial) -> Iterator[FloatArray]:
    """The truth, or the fixes. Where no station agrees, those from two columns, taken as each pair of stations."""
    evidence, count = trial.evidence, len(trial.evidence.ids)
    truth = true_track(evidence, trial.score.users)
    yield trial.score.users if truth is None else truth
    if truth is None and count - 2 <= len(trial.suspects) and count <= _EVERY_PAIR_UP_TO:
        readings = [trial.scorer.read(evidence, i) for i in np.argsort(-trial.focus.sum(axis=0))[:2].tolist()]
        for pair in permutations(evidence.site.stations, 2):
            if [station.radio.observes for station in pair] == [reading.radio.observes for reading in readings]:
                yield loose_fixes(replace(evidence.site, stations=pair), readings)


def _best_order(trial: Trial, users: FloatArray) -> list[int]:
    """The order under which the suspects' columns point best at these users."""
    evidence, suspects, stations = trial.evidence, trial.suspects, trial.evidence.site.stations
    table = _KEEPS_ITS_PLACE * np.eye(len(suspects))
    for row, column in np.ndindex(table.shape):
        station, samples = stations[suspects[column]], evidence.samples[suspects[row]]
        if samples.shape[1:] == station.snapshot_shape:
            given = replace(evidence, samples=(samples,) * len(stations))
            reading = trial.scorer.read(given, suspects[column])
            merits, _ = trial.scorer.match(given, reading, station, users)
            table[row, column] += focus_merit(reading.focus).sum() + merits.sum()
    moved = dict(zip(suspects, np.array(suspects)[assignment(table)].tolist(), strict=True))
    return [moved.get(i, i) for i in range(len(stations))]
