// Feeds keep the state up to date, and views draw it.

import { followFusion } from "./feeds/fusion.js";
import { followEpochs } from "./feeds/epoch.js";
import { followSimulator } from "./feeds/simulator.js";
import { events, state } from "./state.js";
import * as channel from "./views/channel.js";
import * as controls from "./views/controls.js";
import * as delay from "./views/delay.js";
import * as drift from "./views/drift.js";
import * as fix from "./views/fix.js";
import * as header from "./views/header.js";
import * as paths from "./views/paths.js";
import * as powerMap from "./views/power-map.js";
import * as site from "./views/site.js";
import * as stations from "./views/stations.js";
import * as trends from "./views/trends.js";
import * as users from "./views/users.js";

const VIEWS = [header, drift, controls, users, stations, fix, site, powerMap, paths, delay, channel, trends];
const FRAME_MS = 100;
const IDLE_FRAME_MS = 1000; // ages grow and plots scroll even when nothing arrives

let [scheduled, drawnAt] = [false, 0];

function render() {
  [scheduled, drawnAt] = [false, performance.now()];
  for (const view of VIEWS) view.render();
}

function schedule() {
  if (scheduled) return;
  scheduled = true;
  setTimeout(() => requestAnimationFrame(render), state.dragged ? 0 : drawnAt + FRAME_MS - performance.now());
}

events.addEventListener("change", schedule);
addEventListener("resize", schedule);
setInterval(schedule, IDLE_FRAME_MS);
schedule();

await followSimulator();
followEpochs();
followFusion();
