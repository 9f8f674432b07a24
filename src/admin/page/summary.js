// The sentence that the page opens with.
import { byId, change, figure, recent } from "./shared.js";

/** @typedef {import("./shared.js").Upstream} Upstream */

// From this load, headroom is running out. The alert in deploy/prometheus uses the same.
const NEARLY_FULL = 0.85;

/** @param {string} text @param {boolean} alarm */
export function showState(text, alarm) {
  byId("state").textContent = text;
  byId("state").classList.toggle("alarm", alarm);
}

/** @param {number} share */
function whole(share) {
  return share > 0 && share < 0.005 ? "under 1%" : `${Math.round(100 * share)}%`;
}

/** @param {number} offered @param {Upstream["headroom"]["capacity"]} capacity */
function load(offered, capacity) {
  if (!capacity) return `${figure(offered)} requests a second, and too few answers yet to know the capacity`;
  const [share, rate] = [whole(offered / capacity.per_second), figure(Number(capacity.per_second.toPrecision(2)))];
  return capacity.lower_bound
    ? `At most ${share} of capacity, which is at least ${rate} a second`
    : `${share} of capacity, about ${rate} a second`.replace(/^u/, "U");
}

/** @param {number} offered @param {Upstream["headroom"]["capacity"]} capacity */
function advice(offered, capacity) {
  if (!capacity || capacity.lower_bound || offered < NEARLY_FULL * capacity.per_second) return "";
  const needed = offered / capacity.per_second;
  return needed > 1.05 ? ` To serve it all takes ${figure(needed)} times the capacity.` : " Add capacity soon.";
}

/** @param {Upstream} upstream */
export function showSummary({ history, settings, headroom, in_flight, idle, concurrency_limit, waiting, fleet }) {
  const [then, now] = recent(history);
  const offered = change(now, then, "offered", "seconds") ?? 0;
  const share = Math.min(1, change(now, then, "refused", "offered") ?? 0);
  const refused = `${share > 0 ? whole(share) : "nothing"} ${settings.mode === "shadow" ? "would be " : ""}refused`;
  const left = Math.min(1, change(now, then, "left", "offered") ?? 0);
  const lost = left < 0.01 ? refused : `${refused}, and ${whole(left)} gave up waiting`;
  const next = advice(offered, headroom.capacity);
  const sentence = now?.offered ? `${load(offered, headroom.capacity)}; ${lost}.${next}` : "No requests yet.";
  showState(sentence, share > 0 || left >= 0.01 || next !== "");
  const parts = [
    `${figure(offered)}/s offered`,
    `${in_flight - idle} of ${concurrency_limit} slots`,
    `${waiting} waiting`,
  ];
  if (idle > 0) parts.push(`${idle} idle`);
  if (headroom.retry_ratio > 0) parts.push(`${whole(headroom.retry_ratio)} retries`);
  if (settings.mode === "shadow") parts.unshift("shadow mode");
  if (fleet) parts.push(fleet.store_up ? `fleet of ${fleet.instances}` : "fleet store lost");
  byId("now").textContent = parts.join(" · ");
}
