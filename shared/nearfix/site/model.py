"""A site and its stations, in metres and radians."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.model.arrays import Array
from nearfix.model.geometry import POSE_TERMS, Pose
from nearfix.model.radio import Radio
from nearfix.site import orders
from nearfix.site.echo_map import EchoMap
from nearfix.site.validation import check_site, check_station
from nearfix.types import ComplexArray, FloatArray, IntArray

Environment = Literal["open", "reflective"]
Area = tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `nearfix calibrate` learnt about a station besides its pose."""

    gains: ComplexArray
    """Each antenna's complex gain, in the order and phase sign of the recorded samples; zero if it is dead."""
    covariance: FloatArray | None = None
    """The error left in the pose: over `model.geometry.POSE_TERMS`, shape (8, 8), or over the first four."""
    delays: FloatArray | None = None
    """Each antenna's own delay in seconds, in the order of the recorded samples."""
    echo_map: EchoMap | None = None


@dataclass(frozen=True, kw_only=True)
class Station:
    """One array, with its pose and the conventions of its radio."""

    id: str
    array: Array
    position: tuple[float, float, float]
    """The centre of the array."""
    rotation: float
    """Of the array's axis, counter-clockwise from +X. Users are on the left of the axis."""
    url: str | None = None
    phase_sign: Literal[-1, 1] = -1
    reverse_antennas: bool = False
    position_sigma: float = 0.0
    """Standard deviation of each horizontal coordinate."""
    rotation_sigma: float = 0.0
    dead_antennas: tuple[int, ...] = ()
    """Antennas to ignore, counted from 0 in the order of the recorded samples."""
    calibration: Calibration | None = None
    tilt: float = 0.0
    """Tips the face down, after the rotation."""
    roll: float = 0.0
    """Lifts the far end of the axis, after the tilt."""
    subcarriers: tuple[float, ...] | None = None
    """Offsets from the carrier in hertz, in the recorded order unless `subcarrier_order` says another."""
    combiner: ComplexArray | None = field(default=None, compare=False)
    """W in samples = W @ channel, shape (outputs, antennas), in the radio's own antenna order and phase sign."""
    timing_sigma: float | None = None
    """Standard deviation of its clock about the site's, in seconds. None: it is not synchronised."""
    squint: bool = True
    """False for simulators whose arrays respond at every subcarrier as at the carrier."""
    plane_wave: bool = False
    """True for simulators that give each array a flat wavefront."""
    antenna_order: orders.AntennaOrder | tuple[int, ...] = "rows_from_bottom"
    """How a panel is counted, or for each recorded antenna its number in the array."""
    inverted_antennas: tuple[int, ...] = ()
    """Antennas whose samples have the opposite sign, counted like `dead_antennas`."""
    polarizations: int = 1
    """With 2 a snapshot has twice the rows. Other settings count the antennas of one polarization."""
    polarization: int = 0
    """The one that is used."""
    polarization_order: orders.PolarizationOrder = "blocks"
    subcarrier_order: orders.SubcarrierOrder = "ascending"
    ignored_subcarriers: tuple[int, ...] = ()
    """Counted from 0 in the order of the recorded samples, like `inverted_subcarriers`."""
    inverted_subcarriers: tuple[int, ...] = ()
    sample_offset: complex = 0
    """What the radio adds to every sample."""
    sample_form: orders.SampleForm = "cartesian"
    """Otherwise the real part holds the magnitude, and the imaginary part the phase."""
    measures: orders.Measures | None = None
    """Whether it estimates its channel's paths, or the user's position directly. None: its geometry decides."""

    def __post_init__(self) -> None:
        check_station(self)

    @cached_property
    def radio(self) -> Radio:
        """The model of this station, which `site.conventions` brings its samples to."""
        band = None if self.subcarriers is None else self.recorded_offsets[self.used_subcarriers]
        combiner = None if self.combiner is None else self.combiner[:, self.recorded_antennas] * self.antenna_signs
        if combiner is not None and self.phase_sign == 1:
            combiner = combiner.conj()
        return Radio(self.array, band, combiner, squint=self.squint, plane_wave=self.plane_wave)

    @cached_property
    def snapshot_shape(self) -> tuple[int, ...]:
        """Of the samples as recorded: (antennas or the combiner's outputs[, subcarriers])."""
        rows = self.array.antennas * self.polarizations if self.combiner is None else len(self.combiner)
        return (rows,) if self.subcarriers is None else (rows, len(self.subcarriers))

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
        """For each antenna of the array, its row in a snapshot that has not passed a combiner."""
        if self.polarization_order == "interleaved":
            return self.recorded_antennas * self.polarizations + self.polarization
        return self.recorded_antennas + self.polarization * self.array.antennas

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
        """In the site's frame and the model's order, shape (antennas, 3)."""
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
        """The same over all of `model.geometry.POSE_TERMS`, shape (8, 8).

        Beyond a line, the declared errors hold for the height, the tilt and the roll too.
        """
        sigmas = np.zeros(len(POSE_TERMS))
        sigmas[:3] = self.position_sigma, self.position_sigma, self.rotation_sigma
        if self.array.dimensions > 1:
            sigmas[4:7] = self.position_sigma, self.rotation_sigma, self.rotation_sigma
        covariance: FloatArray = np.diag(sigmas**2)
        if self.calibration is not None and (left := self.calibration.covariance) is not None:
            covariance[: len(left), : len(left)] += left
        return covariance


@dataclass(frozen=True)
class Origin:
    """Where the site's (0, 0, 0) is on the WGS 84 ellipsoid. Angles are in radians."""

    latitude: float
    longitude: float
    altitude: float = 0.0
    """Metres above the ellipsoid."""
    rotation: float = 0.0
    """Of the site's +X, counter-clockwise from east."""


@dataclass(frozen=True, kw_only=True)
class Site:
    """Stations that hear the same users."""

    stations: tuple[Station, ...]
    area: Area | None = None
    """((x_min, y_min), (x_max, y_max)) of where users can be."""
    user_height: float = 0.0
    """The middle of `height_range`, where there is one."""
    environment: Environment = "reflective"
    fusion_url: str | None = None
    height_range: tuple[float, float] | None = None
    """The lowest and highest that a user can be. It makes fixes three-dimensional."""
    ok_error: float = 0.5
    """An ok fix has no rival further away than this, in metres."""
    ok_ellipse: float = 0.35
    """The longest semi-axis that an ok fix's 95% region may have, in metres."""
    origin: Origin | None = None
    epoch_period: float | None = None
    """Seconds from one epoch to the next, for snapshots that carry no time."""

    def __post_init__(self) -> None:
        check_site(self, Station)

    @property
    def dimensions(self) -> int:
        """Of a fix: 2 or 3."""
        return 2 if self.height_range is None else 3

    def station(self, station_id: str) -> Station:
        """The station with this id."""
        for station in self.stations:
            if station.id == station_id:
                return station
        known = ", ".join(station.id for station in self.stations)
        raise InputError(f'The site has no station "{station_id}". Its stations are {known}.')
