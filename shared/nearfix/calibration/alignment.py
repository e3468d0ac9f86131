"""A first estimate of the gains, delays and pose of a station that measures paths, with no starting gains.

Divide epoch n's samples by the direct path's response to its position. With a small error in the pose, these equalised
samples are the gains times a phase ramp δ_n, which is the error in the epoch's direction cosines. `ramps` separates
the two, and the adjustment then finds the pose from the δ_n.
"""

from dataclasses import dataclass, replace

import numpy as np

from nearfix.adjustment import OFFSET_TERMS, Sightings, adjust
from nearfix.calibration.combined import gains_behind_combiner
from nearfix.calibration.delays import to_narrowband
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.ramps import Ramps
from nearfix.calibration.walk import Observations, in_view
from nearfix.estimation.places.band import Band
from nearfix.model.radio import Radio
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

_POSE_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Alignment:
    station: Station
    """At the fitted pose."""
    gains: ComplexArray
    """In the model's order and phase sign."""
    delays: FloatArray | None
    coherence: FloatArray
    """The share of each epoch's power that a direct path explains, with gains from the other epochs."""


def direct_response(radio: Radio, station: Station, positions: FloatArray) -> ComplexArray:
    """What the antennas receive directly from each position, shape (positions, antennas, subcarriers or 1)."""
    response = radio.response(station.pose.direct_path(positions), station.pose.ahead(positions) < 0)
    return response.reshape(*response.shape[:2], -1)


def direct_share(station: Station, observed: Observations) -> FloatArray:
    """The share of each epoch's power that its position's direct path explains, under the station's calibration."""
    radio = station.radio
    expected = direct_response(radio, station, observed.positions) * model_gains(station)[:, None]
    if (delays := model_delays(station)) is not None and len(radio.offsets) > 1:
        expected *= Band(radio.offsets).turns(delays)
    if radio.combiner is not None:
        expected = radio.combiner @ expected
    beams = np.mean(observed.samples * expected.conj(), axis=1, keepdims=True)
    matched = to_narrowband(radio.offsets, beams, observed.epoch_weights, own_delays=False)[0][:, 0]
    return np.asarray(np.abs(matched) ** 2 / np.mean(np.abs(expected) ** 2, axis=(1, 2)))


def align(problem: PoseProblem, observed: Observations) -> Alignment:
    """Fit the gains, the delays and the pose to the direct paths alone, taking echoes for noise."""
    station = problem.declared
    radio = problem.declared.radio
    visible = in_view(station, observed.positions)
    carrier = Radio(radio.array, plane_wave=radio.plane_wave)
    coherence = np.zeros(len(visible))
    if visible.sum() < problem.least_epochs:
        return Alignment(station, np.ones(radio.array.antennas, dtype=np.complex128), None, coherence)
    observed = observed.only(visible)
    epoch_weights = observed.epoch_weights
    direct = direct_response(carrier, station, observed.positions)[..., 0]
    if radio.combiner is not None:
        gains, coherence[visible] = gains_behind_combiner(radio, observed, direct)
        return Alignment(station, gains, None, coherence)

    levels = np.sqrt(np.mean(np.abs(observed.samples) ** 2, axis=(0, 2)))
    equalised = observed.samples * direct_response(radio, station, observed.positions).conj()
    equalised /= np.where(levels > 0, levels, 1)[:, None]  # so that no strong antenna outweighs the others
    equalised, delays = to_narrowband(radio.offsets, equalised, epoch_weights)
    equalised /= np.maximum(np.linalg.norm(equalised, axis=1, keepdims=True), 1e-100)
    samples = equalised * direct
    search = Ramps(radio.array)

    ramps, peaks = search.against_each_other(equalised, epoch_weights)
    ramps = problem.wrapped(ramps - np.median(ramps, axis=0))
    alone = Site(stations=(replace(station, calibration=None),))
    terms = np.zeros((1, len(problem.scales)))
    size = len(problem.cosines)
    for _ in range(_POSE_ROUNDS):
        sightings = Sightings.none(len(ramps), 1)
        sightings.cosines[:, 0, :size] = station.pose.direct_path(observed.positions)[:, problem.cosines] + ramps
        sightings.variances[:, 0, :size] = search.variances(peaks)
        weights = epoch_weights * np.abs(peaks) ** 2 / max(np.abs(peaks).max() ** 2, 1e-100)
        prior = np.diag(problem.scales**2)[None]
        found = adjust(alone, sightings, prior, noted=observed.positions, weights=weights, terms=terms)
        station = found.site.stations[0]
        terms = found.terms.copy()
        terms[:, OFFSET_TERMS] = 0
        expected = station.pose.direct_path(observed.positions)[:, problem.cosines]
        ramps = problem.wrapped(sightings.cosines[:, 0, :size] - expected - found.terms[0, OFFSET_TERMS[:size]])
        equalised = samples * direct_response(carrier, station, observed.positions)[..., 0].conj()
        ramps, peaks = search.against_the_rest(equalised, ramps, peaks * found.agrees[:, 0], epoch_weights)

    coherence[visible] = np.abs(peaks) ** 2 * np.all(np.abs(ramps) < problem.tolerance, axis=1)
    gains = levels * search.gain_estimates(equalised, ramps, peaks * (coherence[visible] > 0), epoch_weights).sum(
        axis=0
    )
    return Alignment(station, gains, delays, coherence)
