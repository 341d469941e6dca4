import { get } from "./api.js";
import { h, number, renderer, table } from "./dom.js";
import { partitionGrid } from "./partitions.js";
import { pipelineDiagram } from "./pipeline.js";

/** @param {import("./api.js").ClusterNode} node */
function state({ silent, leaving, index, troubles }) {
  if (silent) return h("span", "error", "silent");
  const errors = Object.entries(troubles ?? {}).map(([cause, error]) => h("div", "warn", `${cause}: ${error}`));
  if (errors.length > 0) return h("div", "", ...errors);
  const moving = index && index.assigned !== index.serving;
  const trouble = (leaving && "leaving") || index?.stalled || (moving && "rebalancing") || (index?.behind && "behind");
  return trouble ? h("span", "warn", trouble) : h("span", "good", "ok");
}

/** @returns {import("./api.js").View} */
export function clusterView() {
  const diagram = pipelineDiagram();
  const grid = partitionGrid();
  const list = h("div");
  const showNodes = renderer(list, (/** @type {import("./api.js").ClusterNode[]} */ nodes) => [
    table(
      ["Node", "Address", "Roles", "Replica set", "Serving", "Lag", "State"],
      nodes.map((n) => [
        n.name,
        n.url,
        n.roles.join(", "),
        n.index?.replica_set,
        n.index?.serving,
        n.index && number(n.index.lag),
        state(n),
      ]),
      "No node has announced itself.",
    ),
  ]);
  return {
    element: h("div", "stack", diagram.element, grid.element, h("section", "card stack", h("h2", "", "Nodes"), list)),
    async refresh() {
      /** @type {[import("./api.js").Status, import("./pipeline.js").Lane[], import("./pipeline.js").Arrows]} */
      const [status, lanes, arrows] = await Promise.all([
        get("v1/status"),
        get("internal/v1/lanes"),
        get("internal/v1/pipeline"),
      ]);
      diagram.show(status.nodes, lanes, arrows);
      grid.show(status);
      showNodes(
        status.nodes.map(({ name, url, roles, silent, leaving, index, troubles }) => ({
          name,
          url,
          roles,
          silent,
          leaving,
          index,
          troubles,
        })),
      );
    },
  };
}
