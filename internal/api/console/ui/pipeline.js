import { fill, h, number } from "./dom.js";

/** @typedef {Record<string, {total: number, lag: number | null} | undefined>} Arrows */

/** @typedef {{name: string, unit: string}} Arrow */

/**
 * Each arrow leads from the box of the same index to the next. A box that starts with a capital is outside Tideline.
 * @typedef {{boxes: string[], arrows: Arrow[]}} Lane
 */

/**
 * @param {string} role
 * @param {import("./api.js").ClusterNode[]} nodes
 */
function box(role, nodes) {
  if (role !== role.toLowerCase()) return h("li", "box outside", role);
  const count = nodes.filter((node) => !node.silent && node.roles.includes(role)).length;
  return h(
    "li",
    count ? "box" : "box absent",
    h("b", "", role),
    h("span", count ? "quiet" : "error", count === 1 ? "1 node" : `${count || "no"} nodes`),
  );
}

export function pipelineDiagram() {
  const body = h("div", "stack");
  /** The last few readings, over which a rate is taken. @type {{at: number, arrows: Arrows}[]} */
  let readings = [];

  /** @param {Arrow} arrow */
  function arrow({ name, unit }) {
    const [first, last] = [readings[0], readings[readings.length - 1]];
    const [before, now] = [first.arrows[name], last.arrows[name]];
    // A total falls when a node goes.
    const rate =
      before && now && first !== last ? Math.max(now.total - before.total, 0) / ((last.at - first.at) / 1000) : null;
    const lag = now?.lag ?? null;
    return h(
      "li",
      rate ? "arrow flowing" : "arrow",
      h("span", "", `${rate === null ? "–" : number(Math.round(rate * 10) / 10)} ${unit}/s`),
      h("span", "shaft"),
      h("span", lag && lag > 1000 ? "warn" : "quiet", lag === null ? "\u00a0" : `lag ${number(lag)}`),
    );
  }

  /**
   * @param {Lane} lane
   * @param {import("./api.js").ClusterNode[]} nodes
   */
  function row({ boxes, arrows }, nodes) {
    const onwards = arrows.flatMap((each, i) => [arrow(each), box(boxes[i + 1], nodes)]);
    return h("ol", "lane", box(boxes[0], nodes), ...onwards);
  }

  return {
    element: h("section", "card stack", h("h2", "", "Pipeline"), body),
    /**
     * @param {import("./api.js").ClusterNode[]} nodes
     * @param {Lane[]} lanes
     * @param {Arrows} arrows
     */
    show(nodes, lanes, arrows) {
      const at = performance.now();
      readings = [...readings.filter((reading) => at - reading.at < 11_000), { at, arrows }];
      fill(body, ...lanes.map((lane) => row(lane, nodes)));
    },
  };
}
