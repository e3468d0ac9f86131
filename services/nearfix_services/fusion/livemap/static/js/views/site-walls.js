// The walls that fusion knows, and the echoes off them that a fix used. `place` takes a point in metres to pixels.

import { dots, line, svg } from "../dom.js";
import { state, stationNamed, verdictOf } from "../state.js";

const LEVEL = 0.7; // a face whose normal has a larger vertical part is a floor or a ceiling

export const isUpright = (wall) => Math.abs(wall.normal[2]) < LEVEL;

export function outline(wall, place) {
  const d = line([...wall.corners_m, wall.corners_m[0]].map(place));
  const kind = `face ${wall.learnt ? "learnt" : "stated"} ${state.wallDrift.has(wall.id) ? "untrusted" : ""}`;
  return svg("path", { class: kind, "data-wall": wall.id, d }, svg("title", {}, wall.id));
}

/** Each runs from the fix over its bounces to its station. Those of the chosen station stand out, or are the `only` ones.
 *  A station's echoes are fainter while its direct path is used, since they then add little. */
export function echoes(fix, place, only) {
  return fix?.echoes?.filter(({ station }) => station === (only ?? station)).map(({ station, bounces_m }) => {
    const start = [...fix.position_m, state.site.user_height_m].slice(0, 3);
    const end = stationNamed(station)?.position_m;
    const opacity = (station === state.station ? 0.95 : 0.35) * (verdictOf(fix, station)?.path === null ? 1 : 0.4);
    return svg(
      "g",
      { opacity },
      end && svg("path", { class: "ray echo", d: line([start, ...bounces_m, end].map(place)) }),
      svg("path", { class: "bounces", d: dots(bounces_m.map(place)) }),
    );
  });
}
