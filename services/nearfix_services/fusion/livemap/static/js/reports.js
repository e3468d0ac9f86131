// What a station's report meant to a fix. A report holds paths or, where the antennas surround the user, places.

import { state, truthOf } from "./state.js";

const NEAR_FIELD_M = 2; // an array whose Rayleigh distance is shorter tells no range in a room

const apertureOf = (station) => Math.max(station.columns ?? 0, station.rows ?? 0) * station.spacing_m;

export const hearsRange = (station) => (2 * apertureOf(station) ** 2) / station.wavelength_m > NEAR_FIELD_M;
export const hasBand = (station) => station.subcarriers > 1;
export const hasAngle = (path) => path.angle_deg !== null; // a single antenna measures only the delay
export const isDirection = (path) => typeof path.elevation_deg === "number";
export const candidates = (verdict) => (verdict.places?.length ? verdict.places : verdict.paths);

/** Whether the fix took a path of this station as direct although, by the simulator's truth, the direct one was blocked. */
export function mistookAnEcho(fix, verdict) {
  const user = state.users.get(fix.user);
  return verdict.state === "used" && verdict.path !== null && Boolean(user) && truthOf(user, fix)?.los[verdict.id] === false;
}

/** The indices of the station's paths that the fix used as echoes off known walls. */
export const echoesOf = (fix, verdict) => (fix.echoes ?? []).filter(({ station }) => station === verdict.id).map(({ path }) => path);

/** "used" (as direct), "mistaken" (likewise, but it is an echo), "echo" (off known walls), "other" or "rejected". */
export function roleOf(fix, verdict, index) {
  if (verdict.state === "rejected") return "rejected";
  if (verdict.path !== index) return echoesOf(fix, verdict).includes(index) ? "echo" : "other";
  return mistookAnEcho(fix, verdict) ? "mistaken" : "used";
}

/** The indices of a station's paths or places, the used one first. */
export const ranked = (verdict) => [...candidates(verdict).keys()].sort((a, b) => (b === verdict.path) - (a === verdict.path));

/** The power of each of a station's paths, in dB from the strongest. */
export function pathPowers({ paths }) {
  const gains = paths.map(({ gain }) => Math.hypot(gain.re, gain.im));
  return gains.map((gain) => 20 * Math.log10(gain / Math.max(...gains) || 1e-6));
}

/** Seconds from `origin` to a delay. Delays repeat with a period, of which a quarter counts as earlier. */
export function lateness(delay, origin, period) {
  const turns = (delay - origin) / period + 0.25;
  return Number.isFinite(period) ? (turns - Math.floor(turns) - 0.25) * period : delay - origin;
}

/** The station's clock means little, so delays count from the used path or, failing that, the snapshot's peak. */
export function delayScale({ verdict, power_map }) {
  const profile = power_map?.delay_profile;
  if (!profile) return null;
  const { delays_s: delays, power_db: powers } = profile;
  const used = verdict.paths[verdict.path]?.delay_s;
  const peak = delays[powers.reduce((best, power, cell) => (power > powers[best] ? cell : best), 0)];
  const period = delays.length * (delays[1] - delays[0]);
  return { from: typeof used === "number" ? "used path" : "peak", late: (delay) => lateness(delay, used ?? peak, period) };
}
