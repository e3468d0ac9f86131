// The stations on the site map.

import { dots, keyed, label, setAttributes, svg } from "../dom.js";
import { shortened } from "../format.js";
import { choose, state, stationNamed } from "../state.js";
import { toneOf } from "./stations.js";

const SHORTEST_HALF_ARRAY = 11; // pixels; most arrays would vanish at true scale

const widthOf = (station) => station.columns * station.spacing_m;

/** The antennas of a station that faces no way, and is drawn as dots. */
const dotsOf = (station) => station.antenna_positions_m ?? (station.antennas === 1 ? [station.position_m] : null);

/** Points that a map must hold to show the station. */
export function extentOf(station) {
  if (dotsOf(station)) return dotsOf(station);
  const [axis, ahead] = station.frame;
  const corner = (side) => station.position_m.map((value, i) => value + widthOf(station) * (side * axis[i] + ahead[i]));
  return [station.position_m, corner(-1), corner(1)];
}

/** Where a station is named and clicked: at its centre or, if it is distributed, its most north-westerly antenna. */
export const anchorOf = ({ position_m, antenna_positions_m }) => antenna_positions_m?.reduce((a, b) => (b[1] - b[0] > a[1] - a[0] ? b : a)) ?? position_m;

const arrayGlyph = () => [
  svg("path", { class: "front", d: "M-22 0a22 22 0 0 1 44 0z" }),
  svg("path", { class: "array" }),
  svg("path", { class: "boresight", d: "M0 0v-14m-3.5 4L0-14l3.5 4" }),
  svg("path", { class: "screen", d: "M-20-18a27 27 0 0 1 40 0" }),
];

function create(id) {
  const marker = svg(
    "g",
    { class: "station", role: "button", tabindex: 0, "aria-label": `Station ${id}` },
    svg("circle", { class: "halo", r: 24 }),
    svg("g"),
    label(0, 0, shortened(id, 10), "middle", { class: "name" }),
  );
  marker.addEventListener("click", () => choose({ station: id }));
  marker.addEventListener("keydown", (event) => event.key === "Enter" && choose({ station: id }));
  return marker;
}

function drawArray(glyph, station, view) {
  const half = Math.max((widthOf(station) * view.scale) / 2, SHORTEST_HALF_ARRAY);
  if (!glyph.querySelector(".array")) glyph.replaceChildren(...arrayGlyph());
  setAttributes(glyph, { transform: `rotate(${-station.rotation_deg})` });
  setAttributes(glyph.querySelector(".array"), { d: `M${-half} 0H${half}` });
  setAttributes(glyph.querySelector(".screen"), { visibility: state.world?.blocked[station.id] ? "visible" : "hidden" });
}

function drawAntennas(glyph, station, view, [x, y]) {
  if (!glyph.querySelector(".antennas")) glyph.replaceChildren(svg("path", { class: "antennas" }));
  setAttributes(glyph, { transform: `translate(${-x} ${-y})` });
  setAttributes(glyph.firstChild, { d: dots(dotsOf(station).map(view.toPixels)) });
}

export function placeStations(layer, view, fix, labels) {
  keyed(layer, state.site.stations.map(({ id }) => id), create, (marker, id) => {
    const station = stationNamed(id);
    const [, glyph, name] = marker.children;
    const anchor = view.toPixels(anchorOf(station));
    setAttributes(marker, { transform: `translate(${anchor})`, "data-tone": toneOf(id, fix), "aria-pressed": id === state.station });
    marker.classList.toggle("drifted", Boolean(state.health.get(id)?.drift));
    if (dotsOf(station)) drawAntennas(glyph, station, view, anchor);
    else drawArray(glyph, station, view);
    const behind = dotsOf(station) ? -90 : 90 - station.rotation_deg;
    labels.move(name, anchor, 7, (behind * Math.PI) / 180);
    labels.avoid(anchor, 12);
  });
}
