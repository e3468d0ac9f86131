"""A site from above, on Matplotlib axes. `Site.plot` and the commands' plots all draw it here."""

import io
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D
from PIL import Image, ImageOps

from nearfix.errors import InputError
from nearfix.model.arrays import Array
from nearfix.site.floor_plan import FloorPlan
from nearfix.site.settings import SiteSettings
from nearfix.site.walls import Wall
from nearfix.support.text import printable
from nearfix.types import FloatArray

INK = "#22303c"
_LEARNT_WALL = "#8e44ad"
_UPRIGHT = 0.7
"""A face is drawn if its normal has a smaller vertical part, so leans by under 45°. A floor would hide the map."""
_MARGIN = 0.11
"""Around all that is drawn, as a share of its longer side. It leaves room for the stations' names."""
_LEAST_DEPTH = 0.4
"""The view's shorter side is at least this share of the longer, so that stations in a row get some ground to face."""
_PLAN_PIXELS = 2048
"""A larger floor plan is scaled down to this, since Matplotlib holds several copies of it as floats."""


class PlacedArray(Protocol):
    """What is drawn of a `Station`."""

    @property
    def id(self) -> str: ...
    @property
    def array(self) -> Array: ...
    @property
    def frame(self) -> FloatArray: ...
    @property
    def antenna_positions(self) -> FloatArray: ...


def draw_site(
    axes: Axes, site: SiteSettings, stations: Sequence[PlacedArray], points: FloatArray | None = None
) -> float:
    """Draw the floor plan, the area, the walls and the stations, in a view that also holds `points`, shape (n, 2).

    Gives the longer side of what the view holds, in metres, by which a caller can size its own marks.
    """
    parts = [station.antenna_positions[:, :2] for station in stations]
    parts += [np.array(wall.corners)[:, :2] for wall in _upright(site.walls)]
    parts += [np.array(part) for part in (site.area, points) if part is not None]
    if site.floor_plan is not None:
        parts.append(_draw_floor_plan(axes, site.floor_plan))
    shown = np.vstack(parts)
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    span = max(float((high - low).max()), 1.0)

    if site.area:
        width, depth = np.subtract(site.area[1], site.area[0])
        fill = "#f1f5f8" if site.floor_plan is None else "none"
        axes.add_patch(
            Rectangle(site.area[0], width, depth, facecolor=fill, edgecolor="#b4c0c9", label="area", zorder=0)
        )
    draw_walls(axes, site.walls)
    for station in stations:
        draw_station(axes, station, span)

    middle, reach = (low + high) / 2, np.maximum(high - low, _LEAST_DEPTH * span) / 2 + _MARGIN * span
    (left, bottom), (right, top) = middle - reach, middle + reach
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params("x", nbins=8 if abs(right) < 1e4 else 4)  # map coordinates make long labels
    return span


def draw_legend(axes: Axes) -> None:
    """Above the axes, with each label once."""
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    axes.legend(
        unique.values(), unique, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=9, frameon=False
    )


def draw_walls(axes: Axes, walls: Sequence[Wall]) -> None:
    """The outline of each upright wall, with the learnt ones in a colour of their own."""
    for wall in _upright(walls):
        x, y, _ = np.array([*wall.corners, wall.corners[0]]).T
        colour, label = (_LEARNT_WALL, "learnt wall") if wall.is_learnt else (INK, "wall")
        axes.plot(x, y, color=colour, linewidth=1.6, label=label)


def draw_station(axes: Axes, station: PlacedArray, span: float) -> None:
    """Antennas at given places as dots; a line or a panel as a bar, with an arrow the way it faces.

    Most arrays are too small to see, so the marks are sized as shares of `span`, the map's longer side in metres.
    """
    places = station.antenna_positions[:, :2]
    centre, (along, ahead, _) = places.mean(axis=0), station.frame[:, :2]
    if station.array.all_round:
        axes.plot(*places.T, "s", markersize=3, color=INK, label="antenna", zorder=4)
        x, y = centre[0], places[:, 1].max() + 0.03 * span
    else:
        ends = centre + np.outer([-1, 1], along) * max(station.array.aperture / 2, 0.025 * span)
        is_panel = station.array.dimensions > 1
        axes.plot(
            *ends.T, color=INK, linewidth=6 if is_panel else 3, label="panel" if is_panel else "station", zorder=4
        )
        arrow = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0}
        axes.annotate("", tuple(centre + 0.055 * span * ahead), tuple(centre), arrowprops=arrow)
        back = np.array([along[1], -along[0]])
        x, y = centre + (0.035 + 0.02 * abs(back[0])) * span * back
    axes.text(x, y, printable(station.id), ha="center", va="center", color=INK, parse_math=False)


def _upright(walls: Sequence[Wall]) -> list[Wall]:
    return [wall for wall in walls if abs(wall.normal[2]) < _UPRIGHT]


def _draw_floor_plan(axes: Axes, plan: FloorPlan) -> FloatArray:
    """Draw the image under everything else, and give its four corners in the site's frame."""
    try:
        with Image.open(io.BytesIO(plan.image)) as stored:
            image = ImageOps.exif_transpose(stored).convert("RGBA")  # as a browser shows it on the live map
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"The floor plan's image cannot be read: {error}. Export it again as a PNG.") from error
    image.thumbnail((_PLAN_PIXELS, _PLAN_PIXELS))
    width, height = plan.size
    to_site = Affine2D().rotate(plan.rotation).translate(*plan.corners[0])
    placing = to_site + axes.transData
    axes.imshow(image, extent=(0, width, 0, height), origin="upper", transform=placing, alpha=0.6, zorder=-1)
    return np.asarray(to_site.transform([(0, 0), (width, 0), (width, height), (0, height)]))
