"""Mistakes about a station's subcarriers: their order, places and signs, junk among them, and steps left undone."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.diagnosis.evidence import Account, Correction, of_samples, of_stations
from nearfix.diagnosis.samples import energy, factors, inverted, is_varied, level, phases, scene_weights, toggled
from nearfix.diagnosis.trial import Capture, Trial
from nearfix.errors import InputError
from nearfix.site.model import Station

_LEAST_SUBCARRIERS = 4
_ORDERS = {
    "ascending": "in ascending order",
    "dc_first": "in the order of an FFT, with DC first",
    "dc_last": "in an order with DC last",
    "dc_centre": "in ascending order, with DC in the centre",
}
_DC_GAPS = (1, 3, 5)  # the subcarriers that Wi-Fi leaves out at DC
_INTEL_5300 = tuple(312.5e3 * k for k in (*range(-28, -1, 2), -1, *range(1, 28, 2), 28))  # of a 20 MHz channel
_SQUINT = 1.0  # radians across the array and the band, below which squint does not matter
_USUAL_POWER = (0.1, 3.0)  # of the median subcarrier's, in most epochs. Fading stays within it over several scenes.
_USUAL_POWER_IN_ONE_SCENE = (1e-3, 20.0)
_SMOOTH = 0.5  # the correlation of neighbouring subcarriers that a channel has, and junk or a pilot has not
_UNLIKE = 0.6  # of the usual correlation
_MOST_JUNK = 0.6  # of the subcarriers
_PILOT_GAIN = 0.25  # of the power. Dividing a snapshot by its own spectrum also removes some of its echoes.
_NARROW = 1e6  # hertz. No band that is narrower times a path.


def layouts(capture: Capture) -> Iterator[Correction]:
    """Other orders, uneven places, and the simulators' habit of leaving out the squint."""
    station = capture.station
    offsets, radio = np.array(station.subcarriers or ()), station.radio
    if len(offsets) < _LEAST_SUBCARRIERS:
        return
    for order, words in _ORDERS.items():
        if order != station.subcarrier_order:
            change = partial(replace, subcarrier_order=order)
            yield of_stations("subcarrier_order", f"the subcarriers seem to be {words}", change)
    steps, half = np.diff(offsets), np.arange(len(offsets) // 2)
    if len(offsets) % 2 == 0 and np.allclose(steps, steps[0]) and steps[0] > 0:
        uneven = {
            f"with {gap} left out at DC": steps[0] * np.r_[-half[::-1] - (gap + 1) // 2, half + (gap + 1) // 2]
            for gap in _DC_GAPS
        }
        if len(offsets) == len(_INTEL_5300):
            uneven["as the Intel 5300 reports them"] = np.array(_INTEL_5300)
        for words, places in uneven.items():
            change = partial(replace, subcarriers=tuple(places.tolist()))
            yield of_stations("subcarriers", f"the subcarriers seem to be unevenly spaced, {words}", change)
    if radio.array.wavenumber * radio.array.aperture * np.ptp(radio.offsets) / radio.frequency > _SQUINT:
        words = "the beams seem to squint across the band"
        if station.squint:
            words = "the samples seem to have no beam squint, as simulated OFDM has none"
        yield of_stations("squint", words, partial(replace, squint=not station.squint))


def signs(capture: Capture) -> Iterator[Correction]:
    """In the stated order, and with DC first: a wrong order hides wrong signs, and they hide it."""
    given = capture.station
    if len(given.radio.offsets) < _LEAST_SUBCARRIERS:
        return
    words = "some subcarriers seem to be inverted (180 degrees off)"
    for order in dict.fromkeys((given.subcarrier_order, "dc_first")):
        with suppress(InputError):
            station = replace(given, subcarrier_order=order)
            turned = inverted(factors(level(station, capture.samples))[1][:, None])
            numbers = toggled(station.inverted_subcarriers, station.used_subcarriers, turned)
            change = partial(replace, subcarrier_order=order, inverted_subcarriers=numbers)
            if numbers != given.inverted_subcarriers and order == given.subcarrier_order:
                yield of_stations("inverted_subcarriers", words, change, numbers=1)
            elif numbers != given.inverted_subcarriers:
                both = f"the subcarriers seem to be {_ORDERS[order]}, and {words}"
                yield of_stations("subcarrier_order", both, change, numbers=1)


def junk(capture: Capture) -> Iterator[Correction]:
    """Subcarriers that are always far too strong or too weak, or that are unlike their neighbours."""
    station, levelled = capture.station, capture.levelled
    if levelled.shape[2] < _LEAST_SUBCARRIERS:
        return
    levelled = levelled[levelled.any(axis=(1, 2))]
    power = np.mean(np.abs(levelled) ** 2, axis=1)
    patterns = np.nan_to_num(levelled / np.sqrt(power)[:, None])
    has_scenes = is_varied(scene_weights(patterns))
    low, high = _USUAL_POWER if has_scenes else _USUAL_POWER_IN_ONE_SCENE
    relative = np.median(np.nan_to_num(power / np.quantile(power, _MOST_JUNK, axis=1, keepdims=True)), axis=0)
    is_junk = (relative < low) | (relative > high)
    like_next = np.median(np.abs(np.mean(patterns[..., 1:] * patterns[..., :-1].conj(), axis=1)), axis=0)
    if has_scenes and (usual := np.median(like_next)) > _SMOOTH:
        is_junk |= np.maximum(np.r_[0, like_next], np.r_[like_next, 0]) < _UNLIKE * usual
    if 0 < is_junk.mean() < _MOST_JUNK:
        numbers = tuple(sorted({*station.ignored_subcarriers, *station.used_subcarriers[is_junk].tolist()}))
        words = "some subcarriers seem to hold junk or nothing, as DC and the guards often do"
        change = partial(replace, ignored_subcarriers=numbers)
        yield of_stations("ignored_subcarriers", words, change, numbers=1, is_evident=True)


def unfinished(capture: Capture) -> Iterator[Correction]:
    """Samples that are not yet a channel over the band. They change too much from one subcarrier to the next."""
    spectra = factors(capture.levelled)[1]
    spectra = spectra[spectra.any(axis=1)]
    smoothness = np.abs(np.sum(spectra[:, 1:] * spectra[:, :-1].conj(), axis=1)) / energy(spectra)
    if spectra.shape[1] < _LEAST_SUBCARRIERS or np.median(smoothness) > (1 + _SMOOTH) / 2:
        return
    words = "the samples seem to be the taps of an impulse response, and not subcarriers"
    yield of_samples("taps", words, np.fft.fft, advice="Take their FFT along the last axis.")
    advice = "Take their FFT along the last axis, and then fftshift."
    yield of_samples("taps", words, lambda taps: np.fft.fftshift(np.fft.fft(taps), axes=-1), advice=advice)
    yield of_samples(
        "pilot",
        "each subcarrier seems to have a phase of its own at all antennas, as when the pilot is left in",
        lambda samples: samples * phases(factors(np.nan_to_num(samples))[1]).conj()[:, None],
        advice="Divide each subcarrier by the symbol that was sent on it, or read the samples with --front-end.",
        least_gain=_PILOT_GAIN,
    )


def delays(trial: Trial) -> Iterator[Account]:
    stations = [station for station in trial.evidence.site.stations if len(station.radio.offsets) > 1]
    if stations:
        words = "the subcarriers seem to run from high to low"
        yield (of_stations("subcarrier_order", words, _reversed, stations=tuple(s.id for s in stations)),)
    if timed := [station for station in stations if station.timing_sigma is not None]:
        ids = tuple(station.id for station in timed)
        for unit, hertz in (("kHz", 1e3), ("MHz", 1e6)) if np.ptp(timed[0].radio.offsets) < _NARROW else ():
            words = f"the subcarrier spacing seems to be in {unit}"
            yield (of_stations("subcarriers", words, partial(_widened, factor=hertz), stations=ids),)
        words = "the delays seem to be on no common clock, as when a linear phase is stripped from each packet"
        yield (of_stations("timing", words, partial(replace, timing_sigma=None), stations=ids),)


def _reversed(station: Station) -> Station:
    return replace(station, subcarrier_order="ascending" if station.subcarrier_order == "descending" else "descending")


def _widened(station: Station, factor: float) -> Station:
    return replace(station, subcarriers=tuple(factor * offset for offset in station.subcarriers or ()))
