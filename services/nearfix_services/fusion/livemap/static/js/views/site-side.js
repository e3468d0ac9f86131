// The site from the south, under the plan and on its x axis. Heights have a scale of their own.

import { byId, dots, draw, line, sizeOf, svg } from "../dom.js";
import { fixed } from "../format.js";
import { linear, multiples, roundUp, rows } from "../scales.js";
import { currentFix, simulated, state, truthOf, verdictOf } from "../state.js";
import { echoes, isUpright, outline } from "./site-walls.js";
import { toneOf } from "./stations.js";

const side = byId("side");

const antennasOf = (station) => station.antenna_positions_m ?? [station.position_m];

function obstacles(place, floor) {
  const room = state.world?.room;
  return room?.obstacles_m.map(([[west], [east]], index) => {
    const [[left, top], [right]] = [place([west, 0, room.obstacle_heights_m[index]]), place([east, 0, 0])];
    return svg("rect", { class: "obstacle", x: left, y: Math.max(top, 0), width: right - left, height: Math.max(floor - Math.max(top, 0), 0), opacity: 0.6 });
  });
}

function person(user, place, floor) {
  const fix = currentFix(user);
  if (!fix) return null;
  const truth = simulated(user.name) && truthOf(user, fix);
  const [cx, cy] = fix.position_m ? place(fix.position_m) : [];
  const group = svg(
    "g",
    { class: "user", "data-user": user.name },
    fix.position_m && [svg("path", { class: "plumb", d: `M${cx} ${cy}V${floor}` }), svg("circle", { class: `spot ${fix.status}`, cx, cy, r: 4.5 })],
    truth && svg("circle", { class: "truth", cx: place(truth.position_m)[0], cy: place(truth.position_m)[1], r: 7 }),
  );
  group.style.setProperty("--user", user.colour);
  return group;
}

export function drawSide(view, fix) {
  const [width, height] = sizeOf(side);
  const { stations, height_range_m: range } = state.site;
  const { walls } = state;
  const points = [...stations.flatMap(antennasOf), ...walls.flatMap((wall) => wall.corners_m)];
  const heights = [0, ...range, ...points.map(([, , z]) => z)];
  const span = [Math.min(...heights), Math.max(...heights)];
  const frame = { left: 36, right: width, top: 12, bottom: height - 10 };
  const y = linear(span, [frame.bottom, frame.top]);
  const place = (point) => [view.toPixels(point)[0], y(point[2] ?? state.site.user_height_m)];
  const step = roundUp(((span[1] - span[0]) * 18) / (frame.bottom - frame.top));
  const used = stations.filter((station) => fix?.position_m && !station.antenna_positions_m && verdictOf(fix, station.id)?.state === "used" && verdictOf(fix, station.id).path !== null);
  const ray = (station) => ({ class: `ray ${toneOf(station.id, fix) === "good" ? "used" : "mistaken"}`, d: line([station.position_m, fix.position_m].map(place)), opacity: 0.5 });
  draw(
    side,
    rows(frame, y, multiples(step, ...span), (z) => `${fixed(z, step < 1 ? 1 : 0)} m`),
    obstacles(place, frame.bottom),
    walls.filter((wall) => !isUpright(wall)).map((wall) => outline(wall, place)),
    echoes(fix, place, state.station),
    used.map((station) => svg("path", ray(station))),
    stations.map((station) => svg("path", { class: "antennas", "data-tone": toneOf(station.id, fix), d: dots(antennasOf(station).map(place)) })),
    [...state.users.values()].map((user) => person(user, place, frame.bottom)),
  );
}
