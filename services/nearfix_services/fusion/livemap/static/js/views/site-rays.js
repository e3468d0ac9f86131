// What each station reported for the chosen user, seen from above: paths as rays, bare delays as arcs, places as diamonds.

import { line, svg } from "../dom.js";
import { hasAngle, hearsRange, isDirection, pathPowers, ranked, roleOf } from "../reports.js";
import { clamp, distance } from "../scales.js";
import { state, verdictOf } from "../state.js";

const FAR = 1e4;
const FADED_DB = 20; // paths fade with their power, down to this far below the strongest
const HALF_ARC = 70; // pixels
const MOST_PATHS = 4; // but for the chosen station, which shows all

const diamond = ([x, y], role) => svg("path", { class: `ray-end ${role}`, d: `M${x} ${y - 4}l4 4-4 4-4-4z` });

/** Where a path of this length would come from. A line cannot tell up from ahead, so there it is at `height`. */
function source({ position_m: centre, frame: [axis, ahead, up] }, path, length, height) {
  const along = length * path.cosine;
  const rise = isDirection(path) ? length * path.up_cosine : height - centre[2];
  const out = (path.azimuth_deg < 0 ? -1 : 1) * Math.sqrt(Math.max(length ** 2 - along ** 2 - rise ** 2, 0));
  return centre.map((value, i) => value + along * axis[i] + out * ahead[i] + rise * up[i]);
}

/** A delay has no direction. It is drawn as a piece of the circle around its station that passes through the fix. */
function arc(view, station, position, role) {
  const [centre, point] = [station.position_m, position].map(view.toPixels);
  const [radius, angle] = [distance(centre, point), Math.atan2(point[1] - centre[1], point[0] - centre[0])];
  const half = Math.min(HALF_ARC / radius, 1);
  const [from, to] = [angle - half, angle + half].map((end) => [centre[0] + radius * Math.cos(end), centre[1] + radius * Math.sin(end)]);
  return svg("path", { class: `ray ${role}`, d: `M${from}A${radius} ${radius} 0 0 1 ${to}` });
}

/** One station knows angles far better than ranges. So a used path runs at its own angle as far as the fix. */
function ray(view, fix, station, verdict, index) {
  const [path, role] = [verdict.paths[index], roleOf(fix, verdict, index)];
  const height = fix.position_m?.[2] ?? state.site.user_height_m;
  const isUsed = index === verdict.path && role !== "rejected" && fix.position_m;
  if (!hasAngle(path)) return fix.position_m && arc(view, station, fix.position_m, role);
  const hasRange = path.range_m !== null && hearsRange(station);
  const length = isUsed ? distance([fix.position_m[0], fix.position_m[1], height], station.position_m) : Math.min(hasRange ? path.range_m : FAR, FAR);
  const [start, end] = [station.position_m, source(station, path, length, height)].map(view.toPixels);
  const reach = Math.min(1, (view.width + view.height) / distance(start, end));
  const tip = start.map((value, axis) => value + reach * (end[axis] - value));
  const strength = clamp(1 + pathPowers(verdict)[index] / FADED_DB, 0.25, 1);
  return svg(
    "g",
    { "stroke-opacity": isUsed ? 1 : strength * (station.id === state.station || index === 0 ? 0.9 : 0.5) },
    svg("path", { class: `ray ${role}`, d: line([start, tip]) }),
    !isUsed && hasRange && diamond(tip, role),
  );
}

/** Used echoes are left to `site-walls.js`, which knows their bounces. */
export function rays(view, fix) {
  return state.site.stations.map((station) => {
    const verdict = verdictOf(fix, station.id);
    if (!verdict) return null;
    if (verdict.places?.length) {
      return verdict.places.map((place, index) => index !== verdict.path && diamond(view.toPixels(place.position_m), roleOf(fix, verdict, index)));
    }
    const shown = (index) => roleOf(fix, verdict, index) !== "echo" && (index < MOST_PATHS || index === verdict.path || station.id === state.station);
    return ranked(verdict).filter(shown).reverse().map((index) => ray(view, fix, station, verdict, index));
  });
}
