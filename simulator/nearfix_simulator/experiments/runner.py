"""Runs the experiments' trials on several processes, and writes their results."""

import functools
import tempfile
import zlib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.support.text import printable
from nearfix.support.workers import mapping_on
from nearfix_simulator.experiments import codebook, comparison, convergence, hybrid, localization_results, room
from nearfix_simulator.experiments.contenders import contenders
from nearfix_simulator.experiments.results import Settings, Trials, write

EXPERIMENTS = {
    "codebook": codebook.EXPERIMENT,
    "nmse": comparison.EXPERIMENT,
    "localization": localization_results.EXPERIMENT,
    "convergence": convergence.EXPERIMENT,
    "hybrid": hybrid.EXPERIMENT,
    "room": room.EXPERIMENT,
}


def run_trial(name: str, settings: Settings, number: int) -> Trials:
    """A trial's draws depend only on the seed, the experiment and its number, not on which process runs it."""
    trial = EXPERIMENTS[name].trial
    return trial(settings, np.random.SeedSequence([settings.seed, zlib.crc32(name.encode()), number])) if trial else {}


def prepare(folder: Path, settings: Settings, names: Collection[str]) -> None:
    """Fail now if the folder or a user's estimator is unusable, and compile once for all the workers."""
    if "nmse" in names:
        contenders(settings.estimators)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write into {printable(str(folder))}: {cause}. Name another folder.") from error
    for name in {"localization", "hybrid", "room"} & {*names}:
        run_trial(name, settings, 0)


def reproduce(
    folder: Path, settings: Settings, names: Iterable[str], workers: int, on_trial: Callable[[str, int], None]
) -> list[Path]:
    """Run the experiments, writing each one's results as it ends. Returns the plots' paths.

    `on_trial` hears the experiment's name and how many of its trials are done.
    """
    plots = []
    with mapping_on(min(workers, settings.trials)) as run:
        for name in names:
            experiment, trials = EXPERIMENTS[name], []
            if experiment.trial:
                for trial in run(functools.partial(run_trial, name, settings), range(settings.trials)):
                    trials.append(trial)
                    on_trial(name, len(trials))
            stacked = {key: np.array([trial[key] for trial in trials]) for key in (trials[0] if trials else ())}
            plots += [write(result, folder) for result in experiment.summarise(settings, stacked)]
    return plots
