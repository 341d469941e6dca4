import { fill, h, number } from "./dom.js";

/** @typedef {Record<string, {total: number, lag: number | null} | undefined>} Arrows */

/** Boxes and arrows take turns. A box that starts with a capital is outside Tideline. */
const lanes = [
  ["Producers", "inputs", "partitioner", "timelines", "indexer", "pages", "broker"],
  ["Publishers", "events", "dispatcher", "dispatched", "frontend", "messages", "Browsers"],
  ["Members", "heartbeats", "presence", "presence", "dispatcher"],
  ["Trackers", "tracking", "latency", "latency", "Summaries"],
];

/** @type {Record<string, string | undefined>} */
const units = { inputs: "records", timelines: "changes", dispatched: "events", presence: "changes", tracking: "events", latency: "summaries" };

/**
 * @param {string} role
 * @param {import("./api.js").ClusterNode[]} nodes
 */
function box(role, nodes) {
  if (role !== role.toLowerCase()) return h("li", "box outside", role);
  const count = nodes.filter((node) => !node.silent && node.roles.includes(role)).length;
  return h("li", count ? "box" : "box absent", h("b", "", role), h("span", count ? "quiet" : "error", count === 1 ? "1 node" : `${count || "no"} nodes`));
}

export function pipelineDiagram() {
  const body = h("div", "stack");
  /** The last few readings, over which a rate is taken. @type {{at: number, arrows: Arrows}[]} */
  let readings = [];

  /** @param {string} name */
  function arrow(name) {
    const [first, last] = [readings[0], readings[readings.length - 1]];
    const [before, now] = [first.arrows[name], last.arrows[name]];
    // A total falls when a node goes.
    const rate = before && now && first !== last ? Math.max(now.total - before.total, 0) / ((last.at - first.at) / 1000) : null;
    const lag = now?.lag ?? null;
    return h(
      "li",
      rate ? "arrow flowing" : "arrow",
      h("span", "", `${rate === null ? "–" : number(Math.round(rate * 10) / 10)} ${units[name] ?? name}/s`),
      h("span", "shaft"),
      h("span", lag && lag > 1000 ? "warn" : "quiet", lag === null ? "\u00a0" : `lag ${number(lag)}`),
    );
  }

  return {
    element: h("section", "card stack", h("h2", "", "Pipeline"), body),
    /**
     * @param {import("./api.js").ClusterNode[]} nodes
     * @param {Arrows} arrows
     */
    show(nodes, arrows) {
      const at = performance.now();
      readings = [...readings.filter((reading) => at - reading.at < 11_000), { at, arrows }];
      fill(body, ...lanes.map((lane) => h("ol", "lane", ...lane.map((name, i) => (i % 2 ? arrow(name) : box(name, nodes))))));
    },
  };
}
