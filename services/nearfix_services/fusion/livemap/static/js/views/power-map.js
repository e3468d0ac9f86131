// The chosen station's power by angle and range, by direction or by place, with what it reported.

import { byId, draw, label, setText, sizeOf, svg } from "../dom.js";
import { degrees, fixed, roundLength } from "../format.js";
import { Labels } from "../labels.js";
import { candidates, hasAngle, ranked, roleOf } from "../reports.js";
import { clamp, columns, decades, linear, logarithmic, multiples, roundUp, rows } from "../scales.js";
import { state, stationNamed } from "../state.js";

const RAMP = [[11, 17, 24], [22, 30, 66], [70, 42, 124], [160, 58, 126], [238, 112, 88], [255, 200, 112], [255, 250, 220]];

const [canvas, overlay] = [byId("heat"), byId("power")];
let drawn = {};

function colour(powerDb, depth) {
  const place = clamp(1 + powerDb / depth, 0, 0.9999) * (RAMP.length - 1);
  const [below, above] = RAMP.slice(Math.floor(place));
  return below.map((value, i) => Math.round(value + (place % 1) * (above[i] - value)));
}

function paint({ power_db: cells }, frame, depth) {
  Object.assign(canvas, { width: cells[0].length, height: cells.length });
  const image = new ImageData(canvas.width, canvas.height);
  cells.toReversed().flat().forEach((power, i) => image.data.set([...colour(power, depth), 255], 4 * i));
  canvas.getContext("2d").putImageData(image, 0, 0);
  const box = { left: frame.left, top: frame.top, width: frame.right - frame.left, height: frame.bottom - frame.top };
  for (const [side, pixels] of Object.entries(box)) canvas.style[side] = `${pixels}px`;
}

function colourBar({ right, top, bottom }, depth) {
  const stops = RAMP.map((rgb, i) => svg("stop", { offset: i / (RAMP.length - 1), "stop-color": `rgb(${rgb})` }));
  return [
    svg("linearGradient", { id: "ramp", x2: 0, y1: 1, y2: 0 }, stops),
    svg("rect", { x: right + 14, y: top + 15, width: 7, height: Math.max(bottom - top - 30, 0), rx: 2, fill: "url(#ramp)" }),
    label(right + 19, top + 6, "0 dB"),
    label(right + 18, bottom - 7, `−${depth}`),
  ];
}

const angleColumns = (frame, x) => columns(frame, x, [0, 45, 90, 135, 180], (angle) => degrees(angle, 0));

/** From the outer edge of the first evenly spaced cell to that of the last. */
const edges = (centres) => [1.5 * centres[0] - 0.5 * centres[1], 1.5 * centres.at(-1) - 0.5 * centres.at(-2)];

function angleAndRange({ ranges_m: ranges }, frame) {
  const span = edges(ranges.map(Math.log)).map(Math.exp);
  const [x, y] = [linear([0, 180], [frame.left, frame.right]), logarithmic(span, [frame.bottom, frame.top])];
  const perDecade = (frame.bottom - frame.top) / Math.log10(span[1] / span[0]);
  const ticks = decades(span[0] / 10, span[1], 9).flatMap((decade) => (perDecade > 32 ? [decade, 3 * decade] : [decade]));
  const grid = [rows(frame, y, ticks.filter((tick) => tick > span[0] && tick < span[1]), roundLength), angleColumns(frame, x)];
  return { frame, grid, place: (path) => [x(path.angle_deg), y(path.range_m ?? Infinity)] };
}

function directions(_, frame) {
  const [x, y] = [linear([0, 180], [frame.left, frame.right]), linear([-90, 90], [frame.bottom, frame.top])];
  const grid = [rows(frame, y, [-60, -30, 0, 30, 60], (angle) => (angle === 60 ? "60° up" : degrees(angle, 0))), angleColumns(frame, x)];
  return { frame, grid, place: (path) => [x(path.azimuth_deg), y(path.elevation_deg)] };
}

/** At one scale on both axes. */
function floor(map, room) {
  const [across, up] = [edges(map.x_m), edges(map.y_m)];
  const scale = Math.min((room.right - room.left) / (across[1] - across[0]), (room.bottom - room.top) / (up[1] - up[0]));
  const frame = { ...room, right: room.left + scale * (across[1] - across[0]), bottom: room.top + scale * (up[1] - up[0]) };
  const [x, y] = [linear(across, [frame.left, frame.right]), linear(up, [frame.bottom, frame.top])];
  const step = roundUp(44 / scale);
  const text = (value) => `${fixed(value, Math.max(0, -Math.floor(Math.log10(step))))} m`;
  const grid = [rows(frame, y, multiples(step, ...up), text), columns(frame, x, multiples(step, ...across), text)];
  return { frame, grid, place: ({ position_m }) => [x(position_m[0]), y(position_m[1])] };
}

const KINDS = {
  angle_range: { title: "Power by angle and range", axes: angleAndRange, depth: 40 },
  directions: { title: "Power by direction", axes: directions, depth: 30 },
  floor: { title: "Power by place", axes: floor, depth: 20 },
};

/** A ring for each path or place, and its number wherever there is room for it. */
function peaks({ fix, verdict }, { frame, place }) {
  const labels = new Labels(frame);
  const places = candidates(verdict).map(place).map(([x, y]) => [clamp(x, frame.left, frame.right), clamp(y, frame.top + 7, frame.bottom - 7)]);
  for (const point of places) labels.avoid(point, 6);
  const inFront = (index) => !(candidates(verdict)[index].azimuth_deg < 0); // the picture shows only that side
  const marks = ranked(verdict).filter((index) => inFront(index) && hasAngle(candidates(verdict)[index])).map((index) => {
    const ring = { cx: places[index][0], cy: places[index][1], r: index === verdict.path ? 7 : 5 };
    const beside = labels.place(String(index + 1), places[index], 8, 0);
    return [
      svg("circle", { class: "peak-rim", ...ring }),
      svg("circle", { class: `peak ${roleOf(fix, verdict, index)}`, ...ring }),
      beside && label(...beside, String(index + 1), "middle", { class: "name" }),
    ];
  });
  return marks.reverse();
}

function drawMap(detail, [width, height]) {
  const { title, axes, depth } = KINDS[detail.power_map.kind];
  const plot = axes(detail.power_map, { left: 50, right: width - 38, top: 8, bottom: height - 24 });
  setText(byId("power-title"), title);
  paint(detail.power_map, plot.frame, depth);
  draw(overlay, plot.grid, colourBar(plot.frame, depth), peaks(detail, plot));
}

export function render() {
  const { detail } = state;
  const size = sizeOf(overlay);
  setText(byId("detail-station"), state.station ?? "");
  const isSingle = stationNamed(state.station)?.antennas === 1;
  const hasMap = Boolean(detail?.power_map) && !isSingle;
  const why = isSingle ? "A single antenna measures no direction, only delays." : (detail?.problem ?? "Waiting for a snapshot…");
  setText(byId("power-empty"), hasMap ? "" : why);
  if (drawn.detail === detail && drawn.size === String(size)) return;
  drawn = { detail, size: String(size) };
  canvas.hidden = !hasMap;
  if (hasMap) drawMap(detail, size);
  else draw(overlay);
}
