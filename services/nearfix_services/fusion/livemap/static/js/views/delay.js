// The chosen station's power by delay, with the paths that it reported.

import { byId, draw, line, setAttributes, setText, sizeOf, svg } from "../dom.js";
import { decibels, fixed } from "../format.js";
import { delayScale, ranked, roleOf } from "../reports.js";
import { clamp, columns, linear, multiples, roundUp, rows } from "../scales.js";
import { state } from "../state.js";

const DEPTH_DB = 40;
const NOTABLE_DB = -20;
const FEWEST_CELLS = 32;

const KEYS = { used: ["Used", "good"], mistaken: ["Mistaken", "warn"], rejected: ["Rejected", "dashed bad"] };

const plot = byId("delay");
let drawn = {};

function drawProfile({ fix, verdict, power_map: { delay_profile: profile } }, { late }, [width, height]) {
  const frame = { left: 52, right: width - 24, top: 8, bottom: height - 22 };
  const cells = profile.delays_s.map((delay, cell) => [1e9 * late(delay), profile.power_db[cell]]).sort((a, b) => a[0] - b[0]);
  const marks = verdict.paths.map((path) => 1e9 * late(path.delay_s));
  // The period can be a hundred times longer than the room's echoes last.
  const notable = [...marks, ...cells.filter(([, power]) => power > NOTABLE_DB).map(([delay]) => delay)];
  const reach = roundUp(1.2 * notable.reduce((most, delay) => Math.max(most, delay, -3 * delay), FEWEST_CELLS * (cells[1][0] - cells[0][0])));
  const span = [Math.max(-reach / 3, cells[0][0]), Math.min(reach, cells.at(-1)[0])];
  const [x, y] = [linear(span, [frame.left, frame.right]), linear([-DEPTH_DB, 0], [frame.bottom, frame.top])];
  const shown = cells.filter(([delay]) => delay >= span[0] && delay <= span[1]);
  const mark = (index) => svg("path", { class: `ray ${roleOf(fix, verdict, index)}`, d: `M${x(clamp(marks[index], ...span))} ${frame.top}V${frame.bottom}` });
  draw(
    plot,
    rows(frame, y, [0, -DEPTH_DB / 2, -DEPTH_DB], (level) => decibels(level, 0)),
    columns(frame, x, multiples(roundUp(((span[1] - span[0]) * 56) / (frame.right - frame.left)), ...span), (tick) => `${fixed(tick, 0)} ns`),
    svg("path", { class: "series profile", d: line(shown.map(([delay, power]) => [x(delay), y(Math.max(power, -DEPTH_DB))])) }),
    verdict.paths.length && ranked(verdict).reverse().map(mark),
  );
}

export function render() {
  const { detail } = state;
  const size = sizeOf(plot);
  if (drawn.detail === detail && drawn.size === String(size)) return;
  drawn = { detail, size: String(size) };
  const scale = detail && delayScale(detail);
  setText(byId("delay-note"), scale ? `from the ${scale.from}` : "");
  setText(byId("delay-empty"), scale ? "" : detail?.power_map ? "This station has one subcarrier." : "No delays to show.");
  const [role, style] = (scale && KEYS[roleOf(detail.fix, detail.verdict, detail.verdict.path)]) ?? KEYS.used;
  setText(setAttributes(byId("delay-role"), { class: `key ${style}` }), role);
  if (scale && size[0]) drawProfile(detail, scale, size);
  else draw(plot);
}
