// The table of what the chosen station reported.

import { byId, draw, html } from "../dom.js";
import { NOTHING, decibels, degrees, fixed, nanoseconds, range } from "../format.js";
import { candidates, delayScale, hasAngle, isDirection, pathPowers, ranked, roleOf } from "../reports.js";
import { state, stationNamed } from "../state.js";

const ROLES = { used: ["used", "good"], echo: ["echo", "good"], mistaken: ["mistaken", "warn"], other: ["other", "idle"], rejected: ["rejected", "bad"] };

let drawn;

/** The text of each column, by its heading, as a function of a candidate and its index. */
function columnsFor(detail) {
  const [first] = candidates(detail.verdict);
  const number = (_, index) => String(index + 1);
  if (first.position_m) {
    const axes = [..."xyz"].slice(0, state.site.height_range_m ? 3 : 2);
    const coordinates = axes.map((name, axis) => [name, (place) => `${fixed(place.position_m[axis], 2)} m`]);
    return { Place: number, ...Object.fromEntries(coordinates), Weight: (place) => `${fixed(100 * place.weight, 1)}%` };
  }
  const [powers, scale] = [pathPowers(detail.verdict), delayScale(detail)];
  const direction = isDirection(first)
    ? { Angle: (path) => degrees(path.azimuth_deg, 1), Up: (path) => degrees(path.elevation_deg, 1) }
    : { Angle: (path) => degrees(path.angle_deg) };
  const hasDelay = typeof first.delay_s === "number";
  return {
    Path: number,
    ...(hasAngle(first) && direction),
    ...(stationNamed(detail.verdict.id).antennas > 3 && !(hasDelay && isDirection(first)) && { Range: range }),
    ...(hasDelay && { Delay: (path) => (scale ? nanoseconds(scale.late(path.delay_s)) : NOTHING) }),
    Power: (_, index) => decibels(powers[index], 0),
  };
}

export function render() {
  const { detail } = state;
  if (drawn === (drawn = detail)) return;
  if (!detail?.verdict || !candidates(detail.verdict).length) return [byId("path-columns"), byId("paths")].forEach((part) => draw(part));
  const columns = columnsFor(detail);
  draw(byId("path-columns"), [...Object.keys(columns), "Role"].map((heading) => html("th", {}, heading)));
  draw(
    byId("paths"),
    ranked(detail.verdict).map((index) => {
      const [role, tone] = ROLES[roleOf(detail.fix, detail.verdict, index)];
      const cells = Object.values(columns).map((text) => html("td", {}, text(candidates(detail.verdict)[index], index)));
      return html("tr", { "data-tone": tone }, cells, html("td", {}, html("span", { class: `key ring ${tone}` }, role)));
    }),
  );
}
