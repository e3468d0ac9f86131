"""Runs each method over a recording, and scores its fixes and channels.

    channel error     = ‖ĥ − h‖² / ‖h‖²
    beamforming loss  = Σ_k ‖h_k‖² / Σ_k |ĥ_kᴴ·h_k|² / ‖ĥ_k‖²

h is a station's true channel, ĥ its estimate after fusion's feedback, and k runs over the subcarriers and the looks.
The loss is the power that matched filtering with ĥ gives up, against doing so with h.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.protocol import EstimatorFactory
from nearfix.locator import Locator
from nearfix.paper.baselines.beamformer import beamformer
from nearfix.paper.baselines.triangulation import Triangulation
from nearfix.recordings import Recording
from nearfix.site.conventions import usable
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray
from nearfix_cli.locating.tally import Scores, score_fixes

Epoch = Sequence[ComplexArray | None]


@dataclass(frozen=True)
class Result:
    """How one method did."""

    name: str
    fixes: Scores
    seconds: FloatArray
    """The processor time of each fix, estimation included."""
    channel_errors: FloatArray
    """A power ratio for each snapshot whose true channel is known, like `beamforming_losses`."""
    beamforming_losses: FloatArray


def methods(site: Site, guests: dict[str, EstimatorFactory]) -> dict[str, Locator]:
    """The default, each guest estimator with the default fusion, and the plain beamformer with triangulation."""
    return {
        "nearfix": Locator(site),
        **{name: Locator(site, estimator=factory) for name, factory in guests.items()},
        "beamformer": Locator(site, estimator=partial(beamformer, site), fusion=Triangulation),
    }


def at_antennas(site: Site) -> Site:
    """The site whose samples would be the true channels: they pass no combiner, and have no offset or polar form."""
    plain = (replace(s, combiner=None, sample_offset=0, sample_form="cartesian") for s in site.stations)
    return replace(site, stations=tuple(plain))


def run(
    name: str, locator: Locator, recording: Recording, true_channels: Recording | None, advance: Callable[[int], None]
) -> Result:
    truths: Iterable[Epoch | None] = true_channels or itertools.repeat(None)
    stations, scores, seconds, ratios = at_antennas(locator.site).stations, [], [], []
    for row, (samples, truth) in enumerate(zip(recording, truths, strict=False)):
        carriers = recording.carriers_at(row)
        try:
            if row == 0:
                locator.locate(samples, carriers=carriers)  # loads the kernels, which is not to be timed
            start = time.process_time()
            fix = locator.locate(samples, carriers=carriers)
            seconds.append(time.process_time() - start)
            refined = () if truth is None else locator.run(samples, carriers=carriers).refined
        except InputError as error:
            raise InputError(f"With {name}, in epoch {recording.epochs[row]}: {error}") from None
        position = None if recording.positions is None else recording.positions[row : row + 1]
        scores.append(score_fixes(locator.site, [fix], position)[0])
        for station, estimate, channel in zip(stations, refined, truth or (), strict=False):
            if estimate is not None and channel is not None and np.isfinite(channel).all() and channel.any():
                ratios.append(channel_scores(station, estimate.channel, channel))
        advance(1)
    errors, losses = np.reshape(ratios, (-1, 2)).T
    return Result(name, np.concatenate(scores), np.array(seconds), errors, losses)


def channel_scores(station: Station, estimate: ComplexArray, channel: ComplexArray) -> tuple[float, float]:
    """The channel error and the beamforming loss as power ratios, over the samples that the station uses."""
    counts = usable(station)[0]
    estimate, channel = ((values * counts).reshape(len(counts), -1) for values in (estimate, channel))
    power, lengths = np.sum(np.abs(channel) ** 2), np.linalg.norm(estimate, axis=0)
    weights = estimate / np.where(lengths > 0, lengths, 1)
    collected = np.sum(np.abs(np.sum(weights.conj() * channel, axis=0)) ** 2)
    return float(np.sum(np.abs(estimate - channel) ** 2) / power), float(power / collected) if collected else math.inf
