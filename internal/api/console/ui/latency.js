import { get, send } from "./api.js";
import { fill, h, messageOf, number, renderer, select, swatch, table } from "./dom.js";

/**
 * @typedef {{count: number, missing: number, orphans: number, loss: number,
 *   p50_ms: number, p90_ms: number, p99_ms: number, max_ms: number}} Figures
 * @typedef {Figures & {flow: string, series: (Figures & {time: string})[]}} Report
 * @typedef {{name: string, colour: string, of: (point: Figures) => number | null}} Line
 */

const minute = 60_000;

/** @type {Line[]} */
const percentiles = /** @type {const} */ (["p50", "p90", "p99"]).map((name, i) => ({
  name,
  colour: `--series-${i}`,
  of: (point) => (point.count ? point[`${name}_ms`] : null),
}));

/** @type {Line[]} */
const loss = [{ name: "missing", colour: "--bad", of: (point) => 100 * point.loss }];

/**
 * @param {string} title
 * @param {Line[]} lines
 */
function chart(title, lines) {
  const image = h("img", { alt: `${title}, for each minute. The table above has the totals.` });
  const element = h(
    "figure",
    "",
    h(
      "figcaption",
      "row quiet",
      h("b", "", title),
      ...lines.map((line) => h("span", "", swatch(line.colour), line.name)),
    ),
    image,
  );
  let drawn = "";
  /** @param {Report["series"]} series */
  async function draw(series) {
    const points = new Map(series.map((point) => [Date.parse(point.time), point]));
    const last = Math.max(...points.keys());
    /** @type {number[]} */
    const minutes = [];
    for (let at = Math.min(...points.keys(), last - 9 * minute); at <= last; at += minute) minutes.push(at);
    const style = getComputedStyle(element);
    const wanted = {
      width: Math.max(element.clientWidth, 200),
      labels: minutes.map((at) => new Date(at).toTimeString().slice(0, 5)),
      lines: lines.map((line) => minutes.map((at) => points.get(at)).map((point) => (point ? line.of(point) : null))),
      colours: lines.map((line) => style.getPropertyValue(line.colour)),
      text: style.getPropertyValue("--quiet"),
      rules: style.getPropertyValue("--rule"),
    };
    if (JSON.stringify(wanted) === drawn) return;
    const svg = await (await send("POST", "internal/v1/chart", wanted)).blob();
    URL.revokeObjectURL(image.src);
    [image.src, image.width, drawn] = [URL.createObjectURL(svg), wanted.width, JSON.stringify(wanted)];
  }
  return { element, draw };
}

/** @returns {import("./api.js").View} */
export function latencyView() {
  const trouble = h("p", "error");
  const again = () => refresh().catch((error) => fill(trouble, messageOf(error)));
  const span = select({ "1h": "last hour", "15m": "last 15 minutes", "6h": "last 6 hours", "24h": "last day" }, again);
  const flow = select({}, again);
  const charts = [chart("Latency in ms", percentiles), chart("Loss in %", loss)];
  const overTime = h(
    "section",
    { className: "card stack", hidden: true },
    h("div", "row", h("h2", "grow", "Over time"), h("label", "", "Flow", flow)),
    h("div", "charts", ...charts.map((c) => c.element)),
  );
  const totals = h("div");
  const showFlows = renderer(flow, (/** @type {string[]} */ names) =>
    names.map((value) => h("option", { value, selected: value === flow.value }, value)),
  );
  const showTotals = renderer(totals, (/** @type {Report[]} */ reports) => [
    table(
      ["Flow", "Measured", "p50 ms", "p90 ms", "p99 ms", "Max ms", "Missing", "Orphans", "Loss"],
      reports.map((r) => [
        r.flow,
        ...[r.count, r.p50_ms, r.p90_ms, r.p99_ms, r.max_ms, r.missing, r.orphans].map(number),
        `${number(100 * r.loss)}%`,
      ]),
      "Nothing has been measured in this time. Report starts and ends to POST /v1/tracking.",
    ),
  ]);

  async function refresh() {
    /** @type {{flows: Report[]}} */
    const { flows } = await get("v1/latency", { window: span.value });
    const reports = flows.filter((report) => report.series.length > 0);
    showTotals(reports);
    showFlows(reports.map((report) => report.flow));
    const chosen = reports.find((report) => report.flow === flow.value);
    overTime.hidden = !chosen;
    if (chosen) await Promise.all(charts.map((c) => c.draw(chosen.series)));
    fill(trouble);
  }

  const summary = h(
    "section",
    "card stack",
    h("div", "row", h("h2", "grow", "Flows"), h("label", "", "Time", span)),
    trouble,
    totals,
  );
  return { element: h("div", "stack", summary, overTime), refresh };
}
