// The top bar: what site this is, whether the page is connected, and anything that is wrong.

import { byId, setAttributes, setText } from "../dom.js";
import { counted } from "../format.js";
import { hasBand, hearsRange } from "../reports.js";
import { chosenUser, state } from "../state.js";

const SPEED_OF_LIGHT = 299792458;
const LINKS = {
  connecting: ["Connecting", "idle"],
  live: ["Live", "good"],
  lost: ["Disconnected", "bad"],
};

function summary({ stations, environment }) {
  const sizes = [...new Set(stations.map((station) => station.antennas))].sort((a, b) => a - b);
  const antennas = sizes.length > 1 ? `${sizes[0]}–${sizes.at(-1)}` : sizes[0];
  const gigahertz = Number((SPEED_OF_LIGHT / stations[0].wavelength_m / 1e9).toPrecision(2));
  const megahertz = Number((Math.max(...stations.map((station) => station.bandwidth_hz ?? 0)) / 1e6).toPrecision(2));
  const radio = [`${antennas} antennas`, `${gigahertz} GHz`, megahertz && `${megahertz} MHz wide`];
  return [counted(stations.length, "station"), ...radio, `${environment} site`].filter(Boolean).join(" · ");
}

function trouble() {
  if (state.link === "lost") return "Fusion is not answering, so what you see is out of date. Reconnecting…";
  if (state.simulator === "down") return "The simulator is not answering. Its controls and truth return when it does.";
  return state.notice ?? "";
}

/** The page's parts and keys come and go with these. */
function features() {
  const stations = state.site?.stations ?? [];
  const { walls } = state;
  const present = {
    simulator: state.world,
    room: state.world?.room,
    walls: walls.length,
    "stated-walls": walls.some((wall) => !wall.learnt),
    "learnt-walls": walls.some((wall) => wall.learnt),
    "untrusted-walls": state.wallDrift.size,
    drift: [...state.health.values()].some(({ drift }) => drift),
    heights: state.site?.height_range_m,
    tracks: [...state.users.values()].some((user) => user.tracks.size),
    band: stations.some(hasBand),
    paths: stations.some((station) => station.kind !== "distributed") || state.shown?.stations.some(({ paths }) => paths.length),
    ranges: stations.some(hearsRange),
    antennas: stations.some((station) => station.kind === "distributed"),
  };
  return Object.keys(present).filter((name) => present[name]).map((name) => `has-${name}`).join(" ");
}

export function render() {
  const [text, tone] = LINKS[state.link];
  setText(setAttributes(byId("link"), { "data-tone": tone }), text);
  setText(byId("summary"), state.site ? summary(state.site) : "");
  setText(byId("banner"), trouble());
  byId("banner").hidden = !trouble();
  setAttributes(document.body, { "data-link": state.link, class: features() });
  document.body.style.setProperty("--user", chosenUser()?.colour ?? "");
}
