"""The table of corrections. A new kind of mistake is one function that proposes corrections, and one row here.

A row only proposes. Whether a correction becomes a hint is decided by trying it on the user's own samples.
"""

from collections.abc import Callable, Iterable

from nearfix.diagnosis.corrections import antennas, band, encodings, fitted, order, settings, truth
from nearfix.diagnosis.evidence import Account, Correction, Evidence
from nearfix.diagnosis.reading import Reader
from nearfix.diagnosis.trial import Trial

RadioRow = Callable[[Reader, Evidence, int], Iterable[Correction]]

OF_ONE_RADIO: tuple[tuple[RadioRow, ...], ...] = (
    (encodings.polar_forms, encodings.offsets, band.junk, antennas.dead),
    (
        band.layouts,
        band.signs,
        band.unfinished,
        antennas.usual_orders,
        antennas.any_order,
        antennas.signs,
        antennas.polarizations,
        antennas.combiners,
    ),
)
"""Mistakes that break up the wavefronts of the station in one column, and so are judged by its focus. Those of the
first group would mislead the second."""

Row = Callable[[Trial], Iterable[Account]]

OF_THE_SITE: tuple[dict[Row, str], ...] = (
    {
        settings.at_every_station: "how the arrays are counted and turned",
        settings.backward_curves: "how the arrays are counted and turned",
        settings.units: "the scale of the site",
        settings.wider_area: "the site's area",
        order.station_orders: "which station is which",
        truth.frames: "how the truth is given",
        truth.fitted_to_fixes: "how the truth is given",
    },
    {settings.at_one_station: "how the arrays are counted and turned"},
    {settings.in_pairs: "how the arrays are counted and turned"},
    {
        fitted.sizes: "how large the arrays are",
        fitted.heights: "where the stations stand",
        fitted.poses: "where the stations stand",
    },
)
"""Mistakes that leave wavefronts whole but misdirect them, and so are judged by their merit. Each has words for what
it concerns. The groups are tried in turn, from the plainest, until one leaves only noise."""

OF_THE_DELAYS: tuple[Row, ...] = (band.delays,)
"""Mistakes that leave every bearing right, so that only the locator's own fixes can judge them."""
