"""A site and its stations, with what follows from their settings. `site.settings` declares the fields."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nearfix.errors import InputError
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.geometry import POSE_TERMS, Pose
from nearfix.model.radio import Radio
from nearfix.site import orders
from nearfix.site.settings import Area, Calibration, Environment, Origin, SiteSettings, StationSettings
from nearfix.site.validation import check_site, check_station, check_station_ids
from nearfix.support.printing import brief_repr
from nearfix.support.text import counted, listing, quoted
from nearfix.types import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Area", "Calibration", "Environment", "Origin", "Site", "Station"]


@dataclass(frozen=True, kw_only=True)
class Station(StationSettings):
    """One array, with its pose and the conventions of its radio.

    The fields are those of a site file's `[[stations]]` table, in metres, seconds and radians.
    """

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not self.id or not self.id.isprintable():
            raise InputError(f"A station's id is {self.id!r:.60}, but it must be printable text, such as 'bs1'.")
        try:
            check_station(self)
            if not len(self.live_antennas):
                raise InputError("every antenna is dead, but a station needs one that works. Remove the station.")
            if len(self.live_antennas) == 1 and self.subcarriers is None:
                raise InputError(
                    "only one antenna works and there is no band, so it measures neither a direction nor a delay. "
                    "Give it `subcarriers` and `subcarrier_spacing_hz`, or a second antenna."
                )
            if self.combiner is not None or self.subcarriers is not None:
                self.radio  # noqa: B018 - which checks them
        except InputError as error:
            cause = str(error)
            raise InputError(f"in station {quoted(self.id)}, {cause[:1].lower()}{cause[1:]}") from None

    @cached_property
    def radio(self) -> Radio:
        """The array, band and combiner as the estimators see them, once the radio's conventions are undone."""
        band = None if self.subcarriers is None else self.recorded_offsets[self.used_subcarriers]
        combiner = None if self.combiner is None else self.combiner[:, self.recorded_antennas] * self.antenna_signs
        if combiner is not None and self.phase_sign == 1:
            combiner = combiner.conj()
        live = np.isin(self.recorded_antennas, self.live_antennas)
        return Radio(self.array, band, combiner, squint=self.squint, plane_wave=self.plane_wave, live=live)

    @cached_property
    def snapshot_shape(self) -> tuple[int, ...]:
        """The shape of the samples as recorded: (antennas or the combiner's outputs[, subcarriers][, looks])."""
        rows = self.array.antennas * self.polarizations if self.combiner is None else len(self.combiner)
        band = () if self.subcarriers is None else (len(self.subcarriers),)
        packets = () if self.looks == 1 else (self.looks,)
        return (rows, *band, *packets)

    @property
    def polarizations_used(self) -> int:
        return 2 if self.polarization == "both" else 1

    @property
    def look_count(self) -> int:
        """All the looks in a snapshot: its `looks`, and twice as many if both polarizations are used."""
        return self.looks * self.polarizations_used

    @cached_property
    def _one_look(self) -> "Station":
        if self.polarization == "both":
            return replace(self, looks=1, look_carriers=None, polarizations=1, polarization=0)
        return self if self.looks == 1 else replace(self, looks=1, look_carriers=None)

    @property
    def panel_axes(self) -> tuple[tuple[str, int], ...]:
        """The two axes, with their lengths, that a panel's recorded antennas unfold into; else empty."""
        rows, columns = self.array.grid_shape
        if rows == 1 or self.snapshot_shape[0] != self.array.antennas:
            return ()
        axes = (("rows", rows), ("columns", columns))
        return axes[::-1] if self.antenna_order in ("columns_from_bottom", "columns_from_top") else axes

    @cached_property
    def recorded_antennas(self) -> IntArray:
        """For each antenna of the array, its number among the recorded ones."""
        return np.argsort(orders.antenna_places(self.array, self.antenna_order, self.reverse_antennas))

    @cached_property
    def recorded_rows(self) -> IntArray:
        """For each antenna of the array, its row in a snapshot that has not passed a combiner.

        Of both polarizations, it is the row of the first.
        """
        polarization = 0 if self.polarization == "both" else self.polarization
        if self.polarization_order == "interleaved":
            return self.recorded_antennas * self.polarizations + polarization
        return self.recorded_antennas + polarization * self.array.antennas

    @cached_property
    def antenna_signs(self) -> FloatArray:
        """For each antenna of the array, −1 if it is inverted and else 1."""
        return np.where(np.isin(self.recorded_antennas, self.inverted_antennas), -1.0, 1.0)

    @cached_property
    def recorded_offsets(self) -> FloatArray:
        """Each recorded subcarrier's offset from the carrier in hertz, the ignored ones included."""
        return orders.recorded_offsets(self.subcarriers or (0.0,), self.subcarrier_order)

    @cached_property
    def used_subcarriers(self) -> IntArray:
        """For each of the model's subcarriers, its place among the recorded ones."""
        rising = np.argsort(self.recorded_offsets, kind="stable")
        return rising[~np.isin(rising, self.ignored_subcarriers)]

    @cached_property
    def pose(self) -> Pose:
        return Pose(self.position, self.rotation, self.tilt, self.roll, self.array.axes)

    @property
    def frame(self) -> FloatArray:
        """Rows: the array's axis, ahead and up, in the site's frame."""
        return self.pose.frame

    @property
    def axis(self) -> FloatArray:
        """Unit vector along the array, shape (3,)."""
        return np.array(self.frame[0])

    @property
    def antenna_positions(self) -> FloatArray:
        """Each antenna's place in the site's frame, in the array's own order, shape (antennas, 3)."""
        return np.asarray(self.position + self.array.elements @ self.frame)

    @property
    def live_antennas(self) -> IntArray:
        """The antennas whose samples count, in the recorded order: those neither declared nor found dead."""
        live = np.ones(self.array.antennas, bool) if self.calibration is None else self.calibration.gains != 0
        live[list(self.dead_antennas)] = False
        return np.flatnonzero(live)

    @property
    def pose_covariance(self) -> FloatArray:
        """Covariance of (x, y, rotation, a constant offset of cos θ): what was declared plus what calibration left."""
        return self.full_pose_covariance[:4, :4]

    @property
    def full_pose_covariance(self) -> FloatArray:
        """The same over eight terms: those four, then z, tilt, roll and a constant offset of the up cosine.

        For any array but a line, the declared errors hold for the height, the tilt and the roll too.
        """
        sigmas = np.zeros(len(POSE_TERMS))
        sigmas[:3] = self.position_sigma, self.position_sigma, self.rotation_sigma
        if self.array.dimensions > 1:
            sigmas[4:7] = self.position_sigma, self.rotation_sigma, self.rotation_sigma
        covariance: FloatArray = np.diag(sigmas**2)
        if self.calibration is not None and (left := self.calibration.covariance) is not None:
            covariance[: len(left), : len(left)] += left
        return covariance


@dataclass(frozen=True, kw_only=True)
class Site(SiteSettings):
    """Stations that receive the same users.

    Read one with `load_site`. It is immutable, so `dataclasses.replace` gives a changed copy.
    """

    stations: tuple[Station, ...]

    def __post_init__(self) -> None:
        stations = tuple(self.stations) if isinstance(self.stations, Iterable) else ()
        if not stations or not all(isinstance(station, Station) for station in stations):
            raise InputError("A site's stations must be a sequence of at least one Station.")
        object.__setattr__(self, "stations", stations)
        check_station_ids(station.id for station in stations)
        check_site(self)

    def __repr__(self) -> str:
        ids = listing(quoted(station.id) for station in self.stations)
        carrier = SPEED_OF_LIGHT / self.stations[0].array.wavelength
        facts = [f"{carrier / 1e9:.6g} GHz", f"{self.dimensions}D", self.environment]
        if self.area is not None:
            facts.append("area {:.4g} × {:.4g} m".format(*np.subtract(self.area[1], self.area[0])))
        if self.walls:
            facts.append(counted(len(self.walls), "wall"))
        if calibrated := sum(station.calibration is not None for station in self.stations):
            facts.append(f"{counted(calibrated, 'station')} calibrated")
        return f"<Site of {ids}: {', '.join(facts)}>"

    @property
    def dimensions(self) -> int:
        """The number of coordinates in a fix: 2 or 3."""
        return 2 if self.height_range is None else 3

    def station(self, station_id: str) -> Station:
        """The station with this id."""
        for station in self.stations:
            if station.id == station_id:
                return station
        known = ", ".join(station.id for station in self.stations)
        raise InputError(f'The site has no station "{station_id}". Its stations are {known}.')

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the site from above: its floor plan, its area, its upright walls, and each station as it faces.

        It draws on the Matplotlib axes `ax`, or else in a new pyplot figure. The axes that it gives are in metres in
        the site's frame, so fixes can be drawn on top.
        """
        from nearfix.site.drawing import draw_legend, draw_site  # Matplotlib is slow to import

        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        draw_site(ax, self, self.stations)
        draw_legend(ax)
        return ax


def one_look(station: Station) -> Station:
    """The station that would record each look as a snapshot of its own, on the site's carrier."""
    return station._one_look
