// The site, the stations' health and the stream of fixes, for as long as the page is open.

import { addFix, addTrack, announce, choose, state, update } from "../state.js";
import { address, parse, pause, request } from "./http.js";

const HEALTH_EVERY_MS = 1000;
const RETRY_AFTER_MS = 1000;
const RECALLED_USERS = 12;
const RECALLED_FIXES = 40;
const ACTIVE_WITHIN_S = 5;
const MAX_ARRIVALS = 10000;

function onFix(event) {
  const fix = parse(event.data);
  addFix(fix, Date.now());
  if (state.arrivals.push({ at: Date.now(), latency: fix.latency_ms }) > MAX_ARRIVALS) state.arrivals.shift();
  announce("fix");
}

/** The last fixes of the users that were heard most recently, so that the page does not start blank. */
async function recall() {
  const { users } = await request("v1/users", { limit: 1000 });
  const latest = Math.max(...users.map((user) => user.updated_at));
  const recent = users.filter((user) => state.simulator === "absent" || latest - user.updated_at < ACTIVE_WITHIN_S);
  for (const { user, updated_at } of recent.sort((a, b) => b.updated_at - a.updated_at).slice(0, RECALLED_USERS)) {
    if (/^\.\.?$/.test(user)) continue; // a browser reads these names as steps in the path
    const newest = (kind) => request(`v1/users/${encodeURIComponent(user)}/${kind}`, { order: "desc", limit: RECALLED_FIXES });
    const [{ fixes }, { states }] = await Promise.all([newest("fixes"), newest("track/states").catch(() => ({ states: [] }))]);
    states.reverse().forEach(addTrack);
    for (const fix of fixes) addFix({ ...fix, recalled: true }, Math.min(1e3 * updated_at, Date.now()));
  }
  announce("fix");
}

async function readHealth() {
  const { stations, walls } = await request("v1/stations");
  const wallDrift = new Map(walls.filter(({ drift }) => drift).map(({ id, drift }) => [id, drift]));
  update({ health: new Map(stations.map((station) => [station.id, station])), wallDrift });
}

/** Returns or throws when the connection is lost. A stream can die in silence, which the health requests reveal. */
async function stayConnected() {
  const [site, room] = await Promise.all([request("v1/site"), request("map/room")]);
  const stream = new EventSource(address("v1/stream", { tracks: true }));
  const broken = new Promise((resolve) => stream.addEventListener("error", () => resolve(true)));
  stream.addEventListener("message", onFix);
  stream.addEventListener("track", (event) => addTrack(parse(event.data)));
  stream.addEventListener("open", () => update({ link: "live" }));
  update({ site, walls: room.walls, floorPlan: room.floor_plan });
  if (!site.stations.some(({ id }) => id === state.station)) choose({ station: site.stations[0].id });
  try {
    await readHealth(); // first, since the earlier fixes can take seconds and an alarm should not wait for them
    await recall();
    while (!(await Promise.race([broken, pause(HEALTH_EVERY_MS)])) && !document.hidden) await readHealth();
  } finally {
    stream.close();
  }
}

export async function followFusion() {
  for (;;) {
    // A browser has few connections to one server, so a tab out of view gives its own up.
    while (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    await stayConnected().catch(() => {});
    update({ link: document.hidden ? "connecting" : "lost", health: new Map(), wallDrift: new Map() });
    if (!document.hidden) await pause(RETRY_AFTER_MS);
  }
}
