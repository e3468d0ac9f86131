"""Wideband snapshots through a hybrid combiner, the setting that P-SOMP and P-SIGW were designed for."""

import functools

import numpy as np

from nearfix.baselines import PolarSigw, PolarSomp
from nearfix.bounds import channel_bound
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.estimation.protocol import Estimator
from nearfix.estimation.results import Path, superpose
from nearfix.model.radio import Radio
from nearfix_simulator.experiments import comparison, contenders
from nearfix_simulator.experiments.channels import ARRAY, PATHS, complex_normal, draw_channel
from nearfix_simulator.experiments.results import SNRS_DB, Experiment, Result, Settings, Trials, nmse

OUTPUTS = 64
"""Four radio chains over 16 pilot slots, each antenna with a one-bit phase shifter."""
SUBCARRIERS = (np.arange(32) - 15.5) * 100e6 / 32
COMBINER = np.random.default_rng(0).choice([-1, 1 + 0j], (OUTPUTS, ARRAY.antennas)) / 16
RADIO = Radio(ARRAY, SUBCARRIERS, COMBINER, squint=False)
"""Without beam squint, which the two baselines' model lacks and which would set a floor under their errors."""


@functools.cache
def estimators() -> dict[str, Estimator]:
    return {
        contenders.DEFAULT: ChannelEstimator(ARRAY, subcarriers=SUBCARRIERS, combiner=COMBINER, squint=False),
        contenders.SIGW: PolarSigw(ARRAY, subcarriers=SUBCARRIERS, combiner=COMBINER),
        contenders.SOMP: PolarSomp(ARRAY, subcarriers=SUBCARRIERS, combiner=COMBINER),
    }


def trial(settings: Settings, seed: np.random.SeedSequence) -> Trials:
    """The paper's three paths, each with a delay of up to a quarter of the symbol. The SNR is per output."""
    rng = np.random.default_rng(seed)
    draw, gains = draw_channel(rng), complex_normal(rng, PATHS, 1.0)
    delays = rng.uniform(0, 0.25 / (SUBCARRIERS[1] - SUBCARRIERS[0]), PATHS)
    terms = zip(np.cos(draw.angles), 1 / draw.ranges, gains, delays, strict=True)
    paths = tuple(Path(cosine, inverse, gain, np.zeros((3, 3)), delay=delay) for cosine, inverse, gain, delay in terms)
    channel = superpose(RADIO, paths)
    heard = RADIO.combine(channel)
    variances = np.mean(np.abs(heard) ** 2) / 10 ** (np.array(SNRS_DB) / 10)
    errors = np.empty((len(estimators()), len(SNRS_DB)))
    for j, variance in enumerate(variances.tolist()):
        samples = heard + complex_normal(rng, heard.size, variance).reshape(heard.shape)
        for i, (name, estimator) in enumerate(estimators().items()):
            contender = contenders.Contender(name, estimator, told=name != contenders.DEFAULT)
            errors[i, j] = nmse(contender.channel(samples, variance), channel)
    bound = channel_bound(channel, paths, 1.0, array=ARRAY, subcarriers=SUBCARRIERS, combiner=COMBINER)
    return {"nmse": np.vstack([errors, bound * variances])}


def summarise(settings: Settings, trials: Trials) -> list[Result]:
    lines = {name: comparison.LINES[name] for name in (*estimators(), comparison.BOUND)}
    title = f"{ARRAY.antennas} antennas into {OUTPUTS} outputs, {len(SUBCARRIERS)} subcarriers"
    return [comparison.accuracy("hybrid", title, "SNR per output and subcarrier (dB)", lines, trials["nmse"])]


EXPERIMENT = Experiment(trial, summarise)
