// The chosen station's channel at each antenna, before and after the prior. Of a band, one subcarrier.

import { byId, draw, label, line, setText, sizeOf, svg } from "../dom.js";
import { decibels, fixed } from "../format.js";
import { clamp, columns, linear, multiples, roundUp, rows } from "../scales.js";
import { state } from "../state.js";

const plot = byId("channel");
const TWO_PANELS = 170; // pixels of height
let drawn = {};

const powers = ({ re, im }) => re.map((real, m) => real ** 2 + im[m] ** 2);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const minus = (a, b) => ({ re: a.re.map((value, m) => value - b.re[m]), im: a.im.map((value, m) => value - b.im[m]) });
const relativeDb = (a, b) => 10 * Math.log10(mean(powers(minus(a, b))) / mean(powers(b)) || 1e-12);

function note({ before, after, truth }) {
  if (!after) return truth ? `NMSE ${decibels(relativeDb(before, truth))}, no prior` : "no prior applied";
  if (!truth) return `moved by ${decibels(relativeDb(after, before))}`;
  return `NMSE ${fixed(relativeDb(before, truth), 1)} → ${decibels(relativeDb(after, truth))}`;
}

/** The running mean over a sixteenth of the array, which hides the beating of the paths. */
function smoothed(values) {
  const half = Math.floor(values.length / 32);
  return values.map((_, m) => mean(values.slice(Math.max(m - half, 0), m + half + 1)));
}

function lowerCurves({ before, after, truth }) {
  const gap = (a, b) => smoothed(powers(minus(a, b)));
  if (truth) return ["Error against the truth", { before: gap(before, truth), ...(after && { after: gap(after, truth) }) }];
  return after && ["What the prior changed", { change: gap(after, before) }];
}

/** Curves of power by antenna, in dB from the reference, on a scale that fits them. */
function panel(frame, x, reference, [title, curves]) {
  const levels = Object.entries(curves).map(([kind, values]) => [kind, values.map((power) => 10 * Math.log10(power / reference || 1e-12))]);
  const all = levels.flatMap(([, values]) => values);
  const highest = all.reduce((a, b) => Math.max(a, b));
  const lowest = Math.max(all.reduce((a, b) => Math.min(a, b)), highest - 30);
  const step = roundUp(Math.max(highest - lowest, 4) / clamp((frame.bottom - frame.top) / 28, 1, 3));
  const low = Math.floor(lowest / step) * step;
  const high = Math.max(Math.ceil(highest / step) * step, low + step);
  const y = linear([low, high], [frame.bottom, frame.top]);
  return [
    rows(frame, y, multiples(step, low, high), (level) => decibels(level, 0)),
    levels.map(([kind, values]) => svg("path", { class: `series ${kind}`, d: line(values.map((level, m) => [x(m), y(Math.max(level, low))])) })),
    label(frame.left, frame.top - 11, title, "start"),
  ];
}

function drawChannel(detail, [width, height]) {
  const { before, after } = detail;
  const frame = { left: 52, right: width - 18, top: 18, bottom: height - 22 };
  const split = frame.top + 0.46 * (frame.bottom - frame.top);
  const last = before.re.length - 1;
  const x = linear([0, last], [frame.left, frame.right]);
  const reference = mean(powers(before));
  const comparison = lowerCurves(detail);
  const lower = { ...frame, top: Math.min(split + 30, frame.bottom - 1) };
  const title = `Magnitude at each antenna${detail.subcarrier === undefined ? "" : `, subcarrier ${detail.subcarrier}`}`;
  const magnitudes = [title, { before: powers(before), ...(after && { after: powers(after) }) }];
  const antennas = columns({ ...frame, top: frame.bottom - 4 }, x, multiples(roundUp(Math.max(last / 6, 1)), 0, last), String);
  if (height < TWO_PANELS) return draw(plot, antennas, panel(frame, x, reference, magnitudes));
  draw(
    plot,
    antennas,
    panel({ ...frame, bottom: split }, x, reference, magnitudes),
    comparison
      ? panel(lower, x, reference, comparison)
      : label((frame.left + frame.right) / 2, (lower.top + lower.bottom) / 2, "The station's own estimate stands."),
  );
}

export function render() {
  const { detail } = state;
  const size = sizeOf(plot);
  if (drawn.detail === detail && drawn.size === String(size)) return;
  drawn = { detail, size: String(size) };
  const found = detail?.before && mean(powers(detail.before)) > 0;
  setText(byId("channel-note"), found ? note(detail) : "");
  setText(byId("channel-empty"), found ? "" : detail?.before ? "The station found no path." : "No channel to show.");
  byId("change-key").hidden = !detail?.after || Boolean(detail.truth) || size[1] < TWO_PANELS;
  if (found && detail.before.re.length === 1) setText(byId("channel-empty"), "A single antenna: see its power by delay.");
  if (found && detail.before.re.length > 1) drawChannel(detail, size);
  else draw(plot);
}
