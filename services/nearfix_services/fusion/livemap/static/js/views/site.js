// The site map, to scale.

import { byId, draw, setText, sizeOf, svg } from "../dom.js";
import { Labels } from "../labels.js";
import { chosenUser, currentFix, state } from "../state.js";
import { ground, projection } from "./site-ground.js";
import { rays } from "./site-rays.js";
import { drawSide } from "./site-side.js";
import { extentOf, placeStations } from "./site-stations.js";
import { arrowSeconds, trails } from "./site-trails.js";
import { placeUsers } from "./site-users.js";
import { echoes, isUpright } from "./site-walls.js";

const map = byId("site");
const layers = Object.fromEntries(["ground", "rays", "stations", "trails", "users"].map((name) => [name, svg("g", { class: `${name}-layer` })]));
draw(map, Object.values(layers));

let view = null;
let drawnFor = "";
let visited = []; // on a site with no area, the corners of where users have been

function corners(area, room, walls) {
  if (!area) {
    const positions = [...state.users.values()].map(currentFix).filter((fix) => fix?.status === "ok").map((fix) => fix.position_m);
    const places = [...visited, ...positions];
    if (places.length) visited = [[Math.min, Math.floor], [Math.max, Math.ceil]].map(([most, round]) => [0, 1].map((axis) => round(most(...places.map((place) => place[axis])))));
  }
  return [...state.site.stations.flatMap(extentOf), ...(area ?? visited), ...(room?.walls_m ?? []), ...walls.flatMap((wall) => wall.corners_m)];
}

function emptiness() {
  if (!state.site) return state.link === "lost" ? "Fusion is not answering." : "Connecting to fusion…";
  if (state.users.size) return "";
  return state.world
    ? "No users yet.\nAdd one with the simulator's controls."
    : "No fixes yet.\nPost snapshots to the stations, or send a recording with nearfix replay.";
}

export function render() {
  setText(byId("site-empty"), emptiness());
  if (!state.site) return;
  const [area, room] = [state.site.area_m ?? state.world?.area_m, state.world?.room];
  const walls = state.walls.filter(isUpright); // floors and ceilings would cover the map
  const extent = [corners(area, room, walls), sizeOf(map)];
  if (drawnFor !== (drawnFor = JSON.stringify([extent, room, state.floorPlan, walls, [...state.wallDrift.keys()]]))) {
    view = projection(...extent);
    draw(layers.ground, ground(view, area, room, walls, state.floorPlan));
  }
  const fix = currentFix(chosenUser());
  draw(layers.rays, rays(view, fix), echoes(fix, view.toPixels));
  draw(layers.trails, trails(view));
  setText(byId("velocity-key"), `Velocity × ${arrowSeconds(view)} s`);
  const labels = new Labels({ left: 0, right: view.width, top: 0, bottom: view.height - 18 });
  for (const tick of layers.ground.querySelectorAll("text")) labels.avoid([Number(tick.getAttribute("x")) + 6, Number(tick.getAttribute("y"))], 10);
  placeStations(layers.stations, view, fix, labels);
  placeUsers(layers.users, () => view, labels);
  if (state.site.height_range_m) drawSide(view, fix);
}
