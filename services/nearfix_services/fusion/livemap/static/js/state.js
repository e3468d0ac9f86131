// Everything the page knows. Feeds write it, views read it.

import { distance } from "./scales.js";

const MAX_USERS = 64;
const MAX_FIXES = 600;
const IN_STEP_MS = 1500;
const STALE_AFTER_MS = 5000;
const LAST_WORDS_MS = 5000; // for so long, the fixes of a removed user may still be on their way
// Green, amber and red have meanings of their own.
const COLOURS = ["#5cc4ff", "#c9a0ff", "#ff94d8", "#8ff0f0", "#8494ff", "#e8d5ff", "#d060e0", "#3c9ab8"];

export const state = {
  link: "connecting", // or "live" or "lost"
  notice: null, // why the last control did not take effect
  site: null,
  walls: [], // those that fusion knows, stated or learnt
  wallDrift: new Map(), // wall's id → its drift, for those that fusion no longer trusts
  floorPlan: null, // where the user's own image lies, if the site has one
  health: new Map(),
  users: new Map(), // name → {name, colour, fixes in the order of their epochs, truths and tracks by epoch}
  arrivals: [], // {at, latency} of every user's recent fixes
  simulator: "absent", // or "up", "down"
  world: null, // the simulator's settings, room and users, while it is up
  user: null,
  station: null,
  shown: null, // the fix of the chosen user whose epoch every panel shows
  detail: null, // the chosen station's view of that epoch
  paused: false,
  dragged: null, // {name, position}
};

const departures = new Map();

export const events = new EventTarget();
export const announce = (name = "change") => events.dispatchEvent(new Event(name));

export function update(changes) {
  Object.assign(state, changes);
  announce();
}

export function choose(changes) {
  if (Object.entries(changes).every(([key, value]) => state[key] === value)) return;
  update({ ...changes, detail: null, ...("user" in changes && { shown: null, paused: false }) });
  announce("choice");
}

export const chosenUser = () => state.users.get(state.user);
export const simulated = (name) => state.world?.users.find((user) => user.user === name);
const isOld = (fix) => Date.now() - fix.at > STALE_AFTER_MS;
export const now = () => (state.paused && state.shown ? state.shown.at : Date.now());
export const isStale = (fix) => now() - fix.at > STALE_AFTER_MS;
export const stationNamed = (id) => state.site?.stations.find((station) => station.id === id);
export const trackOf = (user, fix) => user.tracks.get(fix.epoch);
export const truthOf = (user, fix) => user.truths.get(fix.epoch);
export const verdictOf = (fix, id) => fix?.stations.find((verdict) => verdict.id === id);

/** A user's fixes up to the moment that the page shows. */
export function fixesSoFar(user) {
  const { shown } = state;
  if (!user || !shown) return user?.fixes ?? [];
  if (user.name === shown.user) return [...user.fixes.filter((fix) => fix.epoch < shown.epoch), shown];
  if (!state.paused && Date.now() - shown.at > IN_STEP_MS) return user.fixes; // the chosen user has fallen silent
  return user.fixes.filter((fix) => fix.at <= shown.at || (fix.epoch === shown.epoch && fix.time_s === shown.time_s));
}

export const currentFix = (user) => (user && user.name === state.shown?.user ? state.shown : fixesSoFar(user).at(-1));

/** How far an estimate, a fix or a track's state, is from the truth of its epoch. */
export function errorOf(user, estimate) {
  const truth = estimate?.position_m && truthOf(user, estimate);
  return truth ? distance(estimate.position_m, truth.position_m) : null;
}

const hasLeft = (name) => Date.now() - departures.get(name) < LAST_WORDS_MS && !simulated(name);

export function addFix(fix, at) {
  if (hasLeft(fix.user)) return;
  const user = userNamed(fix.user);
  const newest = user.fixes.at(-1);
  const startsAgain = newest && fix.epoch < newest.epoch && fix.revision === 1 && !fix.recalled && isOld(newest);
  if (startsAgain && !simulated(fix.user)) user.fixes = [];
  const index = user.fixes.findLastIndex(({ epoch }) => epoch <= fix.epoch);
  const known = user.fixes[index];
  if (known?.epoch !== fix.epoch) user.fixes.splice(index + 1, 0, { ...fix, at: Math.min(at, user.fixes[index + 1]?.at ?? at) });
  else if (fix.revision > known.revision) user.fixes[index] = { ...fix, at: known.at, recalled: known.recalled };
  user.fixes.splice(0, user.fixes.length - MAX_FIXES);
  announce();
}

function remember(byEpoch, item) {
  byEpoch?.set(item.epoch, item);
  if (byEpoch?.size > MAX_FIXES) byEpoch.delete(byEpoch.keys().next().value);
  announce();
}

export const addTruth = (truth) => remember(state.users.get(truth.user)?.truths, truth);
export const addTrack = (track) => hasLeft(track.user) || remember(userNamed(track.user).tracks, track);

export function userNamed(name) {
  if (!state.users.has(name)) {
    const others = [...state.users.values()];
    if (others.length >= MAX_USERS) {
      const lastSeen = (user) => (user.name === state.user ? Infinity : (user.fixes.at(-1)?.at ?? 0));
      state.users.delete(others.reduce((a, b) => (lastSeen(b) < lastSeen(a) ? b : a)).name);
    }
    const unused = COLOURS.find((colour) => others.every((user) => user.colour !== colour));
    const colour = unused ?? COLOURS[Math.floor(Math.random() * COLOURS.length)];
    state.users.set(name, { name, colour, fixes: [], truths: new Map(), tracks: new Map() });
    if (state.user === null) choose({ user: name });
  }
  return state.users.get(name);
}

export function forgetUser(name) {
  state.users.delete(name);
  departures.set(name, Date.now());
  if (state.user === name) choose({ user: state.world?.users[0]?.user ?? state.users.keys().next().value ?? null });
  announce();
}
