"""The table of corrections. A new kind of mistake is one function that proposes corrections, and one row here.

A row only proposes. Whether a correction becomes a hint is decided by trying it on the user's own samples.
"""

from collections.abc import Callable, Iterable

from nearfix.diagnosis.corrections import antennas, band, encodings, fitted, order, settings, truth
from nearfix.diagnosis.evidence import Account, Correction
from nearfix.diagnosis.trial import Capture, Trial

# Mistakes that break up the wavefronts of one station, and so are judged by its focus. Those of the
# first group would mislead the second.
RadioRow = Callable[[Capture], Iterable[Correction]]

OF_ONE_RADIO: tuple[tuple[RadioRow, ...], ...] = (
    (encodings.polar_forms, encodings.offsets, band.junk, antennas.dead),
    (
        settings.provisional,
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

# Mistakes that leave wavefronts whole but misdirect them, and so are judged by their merit. Each row has words for its
# subject. The groups are tried in turn, until one leaves only noise.
Row = Callable[[Trial], Iterable[Account]]

_ARRAYS = "how the arrays are counted and turned"
EVERYWHERE: dict[Row, str] = {
    settings.at_every_station: _ARRAYS,
    settings.backward_curves: _ARRAYS,
    settings.units: "the scale of the site",
    settings.wider_area: "the site's area",
    order.station_orders: "which station is which",
    truth.frames: "how the truth is given",
    truth.fitted_to_fixes: "how the truth is given",
}
AT_ONE_STATION: dict[Row, str] = {settings.at_one_station: _ARRAYS}
IN_PAIRS: dict[Row, str] = {settings.in_pairs: _ARRAYS}
FITTED: dict[Row, str] = {
    fitted.sizes: "how large the arrays are",
    fitted.users_heights: "where the stations stand",
    fitted.stations_heights: "where the stations stand",
    fitted.poses: "where the stations stand",
}

# Mistakes that leave every bearing right, so that only the locator's own fixes can judge them.
OF_THE_DELAYS: Row = band.delays
