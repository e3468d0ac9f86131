// The alarms of stations and walls that have changed since the site file was written, with the commands that mend them.

import { byId, draw, html, keyed, setText } from "../dom.js";
import { state } from "../state.js";

const create = () => html("li", {}, html("p", {}, html("strong", {}, "Drift"), " ", html("span")), html("div", { class: "commands" }));

/** By a key that tells a station from a wall of the same name. */
function alarms() {
  const stations = [...state.health.values()].filter(({ drift }) => drift).map(({ id, drift }) => [`station ${id}`, drift]);
  return new Map([...stations, ...[...state.wallDrift].map(([id, drift]) => [`wall ${id}`, drift])]);
}

/** Commands are drawn again only when they change, so that a selection lasts until it is copied. */
function refresh(item, { message, commands }) {
  const [text, lines] = item.children;
  setText(text.lastChild, message);
  if (lines.textContent !== commands.join("")) draw(lines, commands.map((command) => html("code", {}, command)));
}

export function render() {
  const drifts = alarms();
  byId("drifts").hidden = !drifts.size;
  keyed(byId("drifts"), drifts.keys(), create, (item, key) => refresh(item, drifts.get(key)));
}
