// The backlog over time, against its thresholds.
import { byId } from "./shared.js";

const MARGIN = { left: 58, right: 16, top: 8, bottom: 22 };

/** @param {string} name @param {Record<string, string | number>} attributes @param {string} [text] */
function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, String(value));
  element.textContent = text;
  return element;
}

/** A round step that reaches `highest` in four or fewer. @param {number} highest */
function roundStep(highest) {
  const decade = 10 ** Math.floor(Math.log10(highest / 4));
  return decade * ([1, 2, 5].find((step) => 4 * step * decade >= highest) ?? 10);
}

/** @param {import("./shared.js").Upstream} upstream */
export function drawChart({ history }) {
  const chart = byId("chart");
  const [right, bottom] = [chart.clientWidth - MARGIN.right, chart.clientHeight - MARGIN.bottom];
  const now = history.at(-1)?.seconds ?? 0;
  const span = [30, 60].find((seconds) => now - (history[0]?.seconds ?? now) <= seconds) ?? 120;
  const samples = history.filter((sample) => now - sample.seconds <= span);
  const highest = Math.max(4, ...samples.map((sample) => Math.max(sample.backlog, (sample.onset ?? 0) * 1.1)));
  const step = roundStep(highest);
  const top = step * Math.ceil(highest / step);
  /** @param {number} seconds */
  const x = (seconds) => right - ((now - seconds) / span) * (right - MARGIN.left);
  /** @param {number} backlog */
  const y = (backlog) => bottom - (backlog / top) * (bottom - MARGIN.top);

  const shapes = [
    shape("text", { transform: `translate(12 ${y(top / 2)}) rotate(-90)`, "text-anchor": "middle" }, "requests"),
  ];
  for (let level = 0; level <= top; level += step) {
    shapes.push(shape("line", { x1: MARGIN.left, x2: right, y1: y(level), y2: y(level) }));
    shapes.push(shape("text", { x: MARGIN.left - 8, y: y(level) + 4, "text-anchor": "end" }, String(level)));
  }
  for (let ago = 0; ago <= span; ago += span / 3) {
    shapes.push(
      shape("text", { x: x(now - ago), y: bottom + 17, "text-anchor": "middle" }, ago ? `${ago} s ago` : "now"),
    );
  }
  for (const [index, sample] of samples.entries()) {
    const [from, to] = [x(sample.seconds), x(samples[index + 1]?.seconds ?? now)];
    if (sample.level > 0)
      shapes.push(shape("rect", { class: "congested", x: from, y: y(top), width: to - from, height: bottom - y(top) }));
  }
  for (const series of /** @type {const} */ (["onset", "abatement", "backlog"])) {
    const points = samples.flatMap(({ seconds, [series]: value }) =>
      value === null ? [] : [`${x(seconds)},${y(value)}`],
    );
    shapes.push(shape("polyline", { class: series, points: points.join(" ") }));
  }
  chart.replaceChildren(...shapes);
}
