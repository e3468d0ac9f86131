"""The estimators in the comparison: ours, the paper's, its baselines and the user's own."""

import functools
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nearfix.baselines import FarFieldSwomp, NearFieldNomp, PolarSigw, PolarSomp
from nearfix.errors import InputError
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.estimation.protocol import Estimator
from nearfix.model.arrays import LinearArray
from nearfix.paper.vnnce import PublishedEstimator
from nearfix.support.text import printable, quoted
from nearfix.types import ComplexArray
from nearfix_simulator.experiments.channels import ARRAY, PATHS, draw_channel

DEFAULT = "Default VNNCE"
PUBLISHED = "Published VNNCE"
PUBLISHED_UNTOLD = "Published VNNCE (count not given)"
SWOMP, SOMP, SIGW, NOMP = "Far-field SWOMP", "P-SOMP", "P-SIGW", "N-NOMP"


@dataclass(frozen=True)
class Contender:
    name: str
    estimator: Estimator
    told: bool = True
    """Whether it is given the true path count and noise level."""

    def channel(self, samples: ComplexArray, noise_variance: float) -> ComplexArray:
        if self.told:
            return self.estimator.estimate(samples, paths=PATHS, noise_variance=noise_variance).channel
        return self.estimator.estimate(samples).channel


class Guest(Contender):
    """A user's estimator, whose faults are reported under its name."""

    def channel(self, samples: ComplexArray, noise_variance: float) -> ComplexArray:
        try:
            channel = np.asarray(super().channel(samples.copy(), noise_variance), dtype=np.complex128)
        except Exception as error:
            raise InputError(
                f"The estimator {self.name} failed with {_describe(error)}. It needs a method "
                "estimate(samples, *, paths, noise_variance) that returns a nearfix.ChannelEstimate."
            ) from error
        if channel.shape != samples.shape:
            raise InputError(f"The estimator {self.name} gave a channel of shape {channel.shape}, not {samples.shape}.")
        if not np.isfinite(channel).all():
            raise InputError(f"The estimator {self.name} gave a channel with NaN or infinity in it.")
        return channel


@functools.cache
def contenders(guests: tuple[str, ...] = ()) -> tuple[Contender, ...]:
    """Every estimator for the paper's array. Each has run once, so no codebook or compilation is left to time."""
    field = (
        Contender(DEFAULT, ChannelEstimator(ARRAY), told=False),
        Contender(PUBLISHED, PublishedEstimator(ARRAY)),
        Contender(PUBLISHED_UNTOLD, PublishedEstimator(ARRAY), told=False),
        Contender(NOMP, NearFieldNomp(ARRAY)),
        Contender(SIGW, PolarSigw(ARRAY)),
        Contender(SOMP, PolarSomp(ARRAY)),
        Contender(SWOMP, FarFieldSwomp(ARRAY)),
        *(load_guest(spec) for spec in dict.fromkeys(guests)),
    )
    rng = np.random.default_rng(0)
    draw = draw_channel(rng)
    for contender in reversed(field):
        contender.channel(draw.samples(20, rng), draw.noise_variance(20))
    return field


def load_guest(spec: str) -> Guest:
    """The estimator that `module:factory` or `file.py:factory` names. The factory is called with the array."""
    source, _, attribute = spec.rpartition(":")
    folder, module = Path.cwd(), source
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"The estimator {quoted(spec)} names a file that does not exist.")
        folder, module = Path(source).resolve().parent, Path(source).stem
    if not attribute.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        raise InputError(
            f"The estimator {quoted(spec)} must be module:factory or file.py:factory, such as mine.py:MyEstimator, "
            "with names of letters, digits and underscores."
        )
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        factory: Callable[[LinearArray], Estimator] = getattr(importlib.import_module(module), attribute)
        return Guest(f"{module}:{attribute}", factory(ARRAY))
    except Exception as error:
        raise InputError(f"Cannot make the estimator {quoted(spec)} from the array: {_describe(error)}.") from error


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {printable(str(error))}"
