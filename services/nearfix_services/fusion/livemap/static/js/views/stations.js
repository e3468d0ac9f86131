// The list of stations: the health of each, and what became of it in the chosen user's fix.

import { byId, html, keyed, setAttributes, setText } from "../dom.js";
import { steer } from "../feeds/simulator.js";
import { counted, degrees, fixed, range, sentence } from "../format.js";
import { candidates, echoesOf, hasAngle, isDirection, mistookAnEcho } from "../reports.js";
import { choose, chosenUser, currentFix, state, stationNamed, verdictOf } from "../state.js";

const VERDICT_TONES = { used: "good", rejected: "bad", missing: "warn" };
const HEALTH_TONES = { ready: "good", starting: "warn", down: "bad" };
const DRIFTS = { turned: "turned", moved: "moved", phases: "lost phases", antennas: "lost antennas" };
const NOTABLE_BACKLOG = 10;

export function toneOf(id, fix) {
  const verdict = verdictOf(fix, id);
  return verdict && mistookAnEcho(fix, verdict) ? "warn" : (VERDICT_TONES[verdict?.state] ?? "idle");
}

/** Only the simulator knows which path is the direct one, so a path is never called that. */
function explanation(fix, verdict, health) {
  if (health?.reason && (verdict?.state !== "used" || health.site_differences?.length)) return sentence(health.reason);
  if (!verdict) return "No report yet";
  if (mistookAnEcho(fix, verdict)) return "An echo was taken as direct: the direct path is blocked";
  const echoes = echoesOf(fix, verdict).length;
  const withEchoes = `${echoes} ${echoes === 1 ? "echo" : "echoes"}`;
  if (echoes && verdict.path === null) return `Used ${withEchoes} off the walls, and no direct path`;
  if (verdict.reason) return sentence(verdict.reason);
  const [used, all] = [candidates(verdict)[verdict.path], candidates(verdict).length];
  if (!used) return sentence(verdict.state);
  if (used.position_m) return `Used a place of weight ${fixed(100 * used.weight, 0)}% · ${counted(all, "place")}`;
  if (!hasAngle(used)) return "Used the delay of the first path";
  if (stationNamed(verdict.id).antennas < 4 && !isDirection(used)) return `Used the first path, at ${degrees(used.angle_deg, 1)}`;
  const where = isDirection(used) ? `${degrees(used.azimuth_deg, 1)}, ${degrees(used.elevation_deg, 1)} up` : `${degrees(used.angle_deg)}, ${range(used)}`;
  return `Used the path at ${where}${echoes ? `, and ${withEchoes}` : ` · ${counted(all, "path")}`}`;
}

function vitals(health) {
  if (health?.site_differences?.length) return ["other site file", "bad"];
  if (health?.drift && health.state !== "down") return [DRIFTS[health.drift.kind] ?? "drift", "warn"];
  if (health?.backlog > NOTABLE_BACKLOG) return [`${health.backlog} queued`, "warn"];
  return [health?.state ?? "unknown", HEALTH_TONES[health?.state] ?? "idle"];
}

function create(id) {
  const parts = ["badge", "health", "why"].map((part) => html("span", { class: part }));
  const row = html("button", { type: "button", class: "choose" }, html("span", { class: "subject", title: id }, id), parts);
  const block = html("button", { type: "button", class: "block simulated", title: `Block the direct paths to ${id}` });
  row.addEventListener("click", () => choose({ station: id }));
  block.addEventListener("click", () => steer({ blocked: { [id]: !state.world.blocked[id] } }));
  return html("li", {}, row, block);
}

function refresh(item, id, fix) {
  const [row, block] = item.children;
  const [, badge, light, why] = row.children;
  const [verdict, health] = [verdictOf(fix, id), state.health.get(id)];
  const [condition, tone] = vitals(health);
  const blocked = Boolean(state.world?.blocked[id]);
  setAttributes(row, { "aria-pressed": id === state.station });
  badge.hidden = !verdict;
  setText(setAttributes(badge, { "data-tone": toneOf(id, fix) }), verdict?.state ?? "");
  setText(setAttributes(light, { "data-tone": tone }), condition);
  const text = explanation(fix, verdict, health);
  setText(setAttributes(why, { title: text }), text);
  setText(setAttributes(block, { "aria-pressed": blocked }), blocked ? "Blocked" : "Block");
}

export function render() {
  const ids = state.site?.stations.map(({ id }) => id) ?? [];
  const fix = currentFix(chosenUser());
  const ready = ids.filter((id) => state.health.get(id)?.state === "ready").length;
  setText(byId("stations-note"), state.health.size ? `${ready} of ${ids.length} ready` : "");
  keyed(byId("stations"), ids, create, (item, id) => refresh(item, id, fix));
}
