import { fill, h, select, swatch } from "./dom.js";

/** @typedef {import("./api.js").Status} Status */
/** @typedef {[label: string, colour: string]} Mark */

const count = 720;

/** @param {string} [ranges] Such as "0-359,400". */
function parse(ranges = "") {
  const partitions = new Set();
  for (const range of ranges.split(",").filter(Boolean)) {
    const [first, last = first] = range.split("-").map(Number);
    for (let p = first; p <= last; p++) partitions.add(p);
  }
  return partitions;
}

/** @param {Status} status */
function indexers(status) {
  return status.nodes.flatMap(({ name, silent, index }, i) =>
    index && !silent
      ? [
          {
            ...index,
            name,
            colour: `--series-${i % 6}`,
            serves: parse(index.serving),
            loads: parse(index.assigned),
            lags: parse(index.lagging),
          },
        ]
      : [],
  );
}

/**
 * @param {Status} status
 * @param {string} by
 * @param {string} set
 * @returns {(partition: number) => Mark}
 */
function marker(status, by, set) {
  const nodes = indexers(status).filter((node) => node.replica_set === set);
  return (p) => {
    if (by === "replicas") {
      const n = status.replicas[p];
      return [
        n === 1 ? "1 replica" : `${n || "no"} replicas`,
        ["--bad", "--series-1", "--series-3"][n] ?? "--series-0",
      ];
    }
    const owner = nodes.find((node) => node.serves.has(p));
    if (!owner) return nodes.some((node) => node.loads.has(p)) ? ["loading", "--rule"] : ["not served", "--bad"];
    if (by === "owner") return [owner.name, owner.colour];
    return owner.lags.has(p) || owner.behind ? ["lagging", "--series-1"] : ["up to date", "--series-3"];
  };
}

export function partitionGrid() {
  /** @type {Status} */
  let status = { nodes: [], replicas: [], unserved: "" };
  const cells = Array.from({ length: count }, () => h("div"));
  const grid = h("div", { className: "grid", role: "img" }, ...cells);
  const legend = h("p", "row quiet");
  const by = select({ owner: "owner", lag: "lag", replicas: "replicas" }, paint);
  const set = select({}, paint);
  const setLabel = h("label", "", "Replica set", set);

  function paint() {
    const mark = marker(status, by.value, set.value);
    /** @type {Map<string, {colour: string, cells: number}>} */
    const tally = new Map();
    cells.forEach((cell, p) => {
      const [label, colour] = mark(p);
      cell.style.backgroundColor = `var(${colour})`;
      cell.title = `Partition ${p}: ${label}`;
      tally.set(label, { colour, cells: (tally.get(label)?.cells ?? 0) + 1 });
    });
    fill(
      legend,
      ...Array.from(tally, ([label, { colour, cells }]) => h("span", "", swatch(colour), `${label}: ${cells}`)),
    );
    grid.ariaLabel = `The ${count} partitions, by ${by.value}. The legend below has their numbers.`;
    setLabel.hidden = by.value === "replicas" || set.length < 2;
  }

  return {
    element: h(
      "section",
      "card stack",
      h("div", "row", h("h2", "grow", "Partitions"), setLabel, h("label", "", "Colour by", by)),
      grid,
      legend,
    ),
    /** @param {Status} latest */
    show(latest) {
      status = latest;
      const sets = [...new Set(indexers(status).map((node) => node.replica_set))].sort();
      if (sets.join() !== Array.from(set.options, (option) => option.value).join()) {
        const chosen = set.value;
        fill(set, ...sets.map((value) => h("option", { value, selected: value === chosen }, value)));
      }
      paint();
    },
  };
}
