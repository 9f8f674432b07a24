// The API's shapes, and how figures are written.

/**
 * @typedef {"blocking_ratio" | "cycle_seconds" | "congested_ratio" | "utilization_ratio" | "wait_seconds" | "goodput_ratio"} Figure
 * @typedef {Record<Figure, number | null>} Figures
 * @typedef {Figures & {valid: boolean, doubt: string | null, wait_p99_seconds: number | null}} Prediction
 * @typedef {"seconds" | "offered" | "refused" | "left" | "admitted" | "wait_seconds" | "answered" | "service_seconds"} Total
 * @typedef {Record<Total | "backlog" | "level" | "limit" | "in_flight", number> & Record<"onset" | "abatement" | "capacity", number | null>} Sample
 * @typedef {{recovers: boolean, recovery_seconds: number | null, cause: string | null}} Recovery
 * @typedef {object} Curve
 * @property {number | null} knee
 * @property {Record<"in_flight" | "per_second" | "answers", number>[]} evidence
 * @property {Record<"in_flight" | "low" | "per_second" | "high", number>[]} fitted
 * @typedef {{key: string, value: string | null, slot_time_ratio: number, offered_per_second: number, refused_per_second: number}} KeyUse
 * @typedef {object} Settings
 * @property {number | "auto"} concurrency
 * @property {number} queue
 * @property {string} mode
 * @property {string} window
 * @property {{onset: number | null, abatement: number | null, throttle: number | "auto" | null, levels: unknown} | null} hysteresis
 * @property {{rate: number, bank: number, buffer: number} | null} token_bank
 * @typedef {object} Upstream
 * @property {string} name
 * @property {Settings} settings
 * @property {number} in_flight
 * @property {number} idle
 * @property {number} waiting
 * @property {number} concurrency_limit
 * @property {number} congestion_level
 * @property {Record<string, number>} outcomes
 * @property {Figures} observed
 * @property {Record<"analytic" | "simulation", Prediction>} predicted
 * @property {{store_up: boolean, instances: number} | null} fleet
 * @property {{key: string, keys: KeyUse[]} | null} fair
 * @property {{capacity: {per_second: number, lower_bound: boolean} | null, retry_ratio: number}} headroom
 * @property {{why: string, unaffected_endpoints: number, called_endpoints: number}} limit
 * @property {Curve | null} curve
 * @property {Sample[]} history
 */

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** The sample of three seconds ago, and the latest. @param {Sample[]} history */
export function recent(history) {
  return [history.at(-13) ?? history[0], history.at(-1)];
}

/**
 * How much one running total has grown for each unit of another.
 * @param {Sample | undefined} now @param {Sample | undefined} then @param {Total} total @param {Total} per
 */
export function change(now, then, total, per) {
  return now && then && now[per] > then[per] ? (now[total] - then[total]) / (now[per] - then[per]) : null;
}

/** @param {(string | Node)[]} cells */
export function row(cells) {
  const line = document.createElement("tr");
  for (const cell of cells) line.insertCell().append(cell);
  return line;
}

/** To two digits, or to a whole number from 100. @param {number} value */
export function figure(value) {
  return (value < 100 ? Number(value.toFixed(value < 10 ? 1 : 0)) : Math.round(value)).toLocaleString("en");
}

/** @param {number | null} share */
export function percent(share) {
  return share === null ? "–" : `${(share * 100).toFixed(1)}%`;
}

/** @param {number | null} seconds */
export function time(seconds) {
  if (seconds === null) return "–";
  if (seconds >= 86400) return "over a day";
  return seconds < 1
    ? `${Number((seconds * 1000).toFixed(seconds < 0.1 ? 1 : 0))} ms`
    : `${Number(seconds.toPrecision(3))} s`;
}

/** @type {{key: Figure, label: string, show: (value: number | null) => string}[]} */
export const FIGURES = [
  { key: "blocking_ratio", label: "Blocking", show: percent },
  { key: "cycle_seconds", label: "Cycle time", show: time },
  { key: "congested_ratio", label: "Time congested", show: percent },
  { key: "utilization_ratio", label: "Utilization", show: percent },
  { key: "wait_seconds", label: "Mean wait", show: time },
  { key: "goodput_ratio", label: "Goodput", show: percent },
];
