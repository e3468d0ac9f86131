"""The published VNNCE's NMSE against its numbers of refinement rounds."""

from typing import TYPE_CHECKING

import numpy as np

from nearfix.bounds import channel_bound
from nearfix.paper.vnnce import PublishedEstimator
from nearfix_simulator.experiments import results
from nearfix_simulator.experiments.channels import ARRAY, PATHS, draw_channel
from nearfix_simulator.experiments.results import Experiment, Result, Settings, Trials, decibels, nmse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SNR_DB = 25
SINGLE_ROUNDS = range(1, 6)
CYCLIC_ROUNDS = range(7)


def trial(settings: Settings, seed: np.random.SeedSequence) -> Trials:
    rng = np.random.default_rng(seed)
    draw = draw_channel(rng)
    samples = draw.samples(SNR_DB, rng)
    errors = np.empty((len(SINGLE_ROUNDS), len(CYCLIC_ROUNDS)))
    for i, j in np.ndindex(errors.shape):
        estimator = PublishedEstimator(ARRAY, single_rounds=SINGLE_ROUNDS[i], cyclic_rounds=CYCLIC_ROUNDS[j])
        errors[i, j] = nmse(estimator.estimate(samples, paths=PATHS).channel, draw.channel)
    return {"nmse": errors, "bound": np.array(channel_bound(draw.channel, PATHS, draw.noise_variance(SNR_DB)))}


def summarise(settings: Settings, trials: Trials) -> list[Result]:
    mean, median = decibels(trials["nmse"].mean(axis=0)), decibels(np.median(trials["nmse"], axis=0))
    bound = float(decibels(trials["bound"].mean()))
    rows = [
        {
            "single_rounds": SINGLE_ROUNDS[i],
            "cyclic_rounds": CYCLIC_ROUNDS[j],
            "mean_nmse_db": mean[i, j],
            "median_nmse_db": median[i, j],
            "bound_db": bound,
        }
        for i, j in np.ndindex(mean.shape)
    ]

    def draw(figure: "Figure") -> None:
        figure.suptitle(f"Convergence of the published VNNCE at {SNR_DB} dB SNR ({settings.trials} channels)")
        panels = figure.subplots(1, 2, sharey=True)
        colours = (results.PINK, results.ORANGE, results.GREEN, results.SKY, results.RED)
        for axes, title, curves in zip(panels, ("Mean", "Median"), (mean, median), strict=True):
            for rounds, curve, colour, marker in zip(SINGLE_ROUNDS, curves, colours, "v^Dos", strict=True):
                axes.plot(CYCLIC_ROUNDS, curve, color=colour, marker=marker, label=f"$R_s$ = {rounds}")
            axes.axhline(bound, label="Cramér-Rao bound", **results.BOUND_LINE)
            axes.set(title=title, xlabel="Cyclic refinement rounds $R_c$")
        panels[0].set_ylabel("NMSE (dB)")
        panels[1].legend(loc="upper right")

    return [Result("convergence", rows, draw, (8.6, 3.8))]


EXPERIMENT = Experiment(trial, summarise)
