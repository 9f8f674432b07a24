// The capacity curve, with its evidence, its knee and the present point.
import { frame, roundTicks, shape } from "./chart.js";
import { byId, change, recent } from "./shared.js";

/** @param {import("./shared.js").Upstream} upstream */
export function drawCurve({ curve, history, limit, concurrency_limit }) {
  const { evidence, fitted, knee } = curve ?? { evidence: [], fitted: [], knee: null };
  const [then, now] = recent(history);
  // By Little's law, the mean number in flight is the service time that passes in each second.
  const inFlight = change(now, then, "service_seconds", "seconds") ?? 0;
  // The count of answers includes those that pass an overload, and the curve does not.
  const doSomePass = limit.unaffected_endpoints + limit.called_endpoints > 0;
  const answers = doSomePass ? 0 : (change(now, then, "answered", "seconds") ?? 0);
  const seen = Math.max(answers, ...evidence.map((point) => point.per_second));
  const { chart, x, y, top, through } = frame("curve-chart", {
    across: roundTicks(Math.max(4, inFlight, fitted.at(-1)?.in_flight ?? 0)).map((tick) => [tick, String(tick)]),
    caption: "requests in flight",
    highest: 1.1 * Math.max(seen, ...fitted.map((point) => point.low)),
    unit: "answers a second",
  });
  /** @param {"low" | "per_second" | "high"} side @returns {[number, number][]} */
  const along = (side) => fitted.map((point) => [point.in_flight, point[side]]);
  through("polygon", "doubt", [...along("high"), ...along("low").reverse()]);
  through("polyline", "fitted", along("per_second"));
  const most = Math.max(1, ...evidence.map((point) => point.answers));
  for (const { in_flight, per_second, answers } of evidence) {
    const r = 2 + 3 * Math.sqrt(answers / most);
    chart.append(shape("circle", { class: "seen", cx: x(in_flight), cy: y(per_second), r }));
  }
  if (knee !== null) {
    chart.append(shape("polyline", { class: "knee", points: `${x(knee)},${y(0)} ${x(knee)},${y(top)}` }));
    chart.append(shape("text", { x: x(knee) + 5, y: y(0) - 6 }, `knee at ${knee}`));
  }
  if (answers > 0) chart.append(shape("circle", { class: "present", cx: x(inFlight), cy: y(answers), r: 6 }));
  const empty = curve ? "" : "Too few requests have been answered to draw it. ";
  byId("limit-why").textContent = `${empty}The limit is ${concurrency_limit}: ${limit.why}.`;
}
