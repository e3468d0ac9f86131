// The part of the site map that stands still: the projection, the floor plan, the grid, the walls and the obstacles.

import { label, svg } from "../dom.js";
import { fixed } from "../format.js";
import { multiples, roundUp } from "../scales.js";
import { outline } from "./site-walls.js";

const MARGIN = { left: 44, right: 36, top: 24, bottom: 42 };

/** Metres to pixels and back, at one scale on both axes, with every corner in view. */
export function projection(corners, [width, height]) {
  const [[west, east], [south, north]] = [0, 1].map((axis) => {
    const values = corners.map((corner) => corner[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  const room = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const scale = Math.max(Math.min(room[0] / (east - west), room[1] / (north - south)), 1e-9);
  const x0 = MARGIN.left + room[0] / 2 - (scale * (west + east)) / 2;
  const y0 = MARGIN.top + room[1] / 2 + (scale * (south + north)) / 2;
  return {
    scale,
    width,
    height,
    toPixels: ([x, y]) => [x0 + scale * x, y0 - scale * y],
    toMetres: ([x, y]) => [(x - x0) / scale, (y0 - y) / scale],
  };
}

function rectangle(view, [lower, upper], kind) {
  const [[left, bottom], [right, top]] = [view.toPixels(lower), view.toPixels(upper)];
  return svg("rect", { class: kind, x: left, y: top, width: right - left, height: bottom - top });
}

function grid(view) {
  const digits = Math.max(...view.toMetres([0, 0]).map((value) => fixed(value, 0).length));
  const step = roundUp(Math.max(48, 9 * digits + 12) / view.scale);
  const [[west, south], [east, north]] = [view.toMetres([36, view.height - 26]), view.toMetres([view.width - 24, 8])];
  const text = (value) => fixed(value, Math.max(0, -Math.floor(Math.log10(step))));
  return [
    multiples(step, west, east).map((value) => {
      const [x] = view.toPixels([value, 0]);
      return [svg("path", { class: "gridline", d: `M${Math.round(x) + 0.5} 0V${view.height - 20}` }), label(x, view.height - 10, text(value))];
    }),
    multiples(step, south, north).map((value) => {
      const [, y] = view.toPixels([0, value]);
      return [svg("path", { class: "gridline", d: `M26 ${Math.round(y) + 0.5}H${view.width}` }), label(5, y, text(value), "start")];
    }),
    label(5, view.height - 10, "m", "start"),
  ];
}

/** The user's own image, turned about its bottom left corner. */
function floorPlan(view, { origin_m, size_m, rotation_rad }) {
  const [width, height] = size_m.map((metres) => metres * view.scale);
  const transform = `translate(${view.toPixels(origin_m)}) rotate(${(-rotation_rad * 180) / Math.PI})`;
  const image = svg("image", { class: "floor-plan", href: "map/floor-plan", y: -height, width, height, transform, preserveAspectRatio: "none" });
  return svg("g", { class: "plan-layer" }, image);
}

export const ground = (view, area, room, walls, plan) => [
  area && rectangle(view, area, "area"),
  plan && floorPlan(view, plan),
  grid(view),
  room && rectangle(view, room.walls_m, "wall"),
  room?.obstacles_m.map((corners) => rectangle(view, corners, "obstacle")),
  walls.map((wall) => outline(wall, view.toPixels)),
];
