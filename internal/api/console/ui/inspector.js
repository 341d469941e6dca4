import { Refusal, get, send } from "./api.js";
import { fill, form, h, messageOf, number, select, table } from "./dom.js";

/**
 * @typedef {{verb: string, number: string, newest: string, oldest: string, bytes: number, cached: boolean,
 *   ids: string[]}} Blob
 */

/** @param {import("./api.js").Item} item */
function itemRow(item) {
  const shares = item.explain?.features
    .map((feature) => `${feature.name} ${Math.round(100 * feature.share)}%`)
    .join(", ");
  const visibility = item.visibility === "public" ? undefined : item.visibility;
  const rest = JSON.stringify({
    visibility,
    countries: item.countries,
    object: item.object,
    attrs: item.attrs,
    features: item.features,
  });
  return [
    item.time,
    item.actor,
    item.id,
    item.verb,
    item.score !== undefined && `${number(item.score)} (${shares})`,
    rest !== "{}" && h("code", "", rest),
  ];
}

/**
 * Asks each index node in turn, since only one that serves the entity's partition answers.
 * @param {import("./api.js").ClusterNode[]} nodes
 * @param {string} entity
 */
async function blobs(nodes, entity) {
  for (const { name } of nodes.filter((node) => node.index && !node.silent)) {
    try {
      /** @type {{partition: number, blobs: Blob[]}} */
      const stored = await (
        await send("POST", `v1/admin/nodes/${name}/timeline?entity=${encodeURIComponent(entity)}`)
      ).json();
      const rows = stored.blobs.map((b) => [
        b.verb,
        b.number,
        b.ids.length,
        b.newest,
        b.oldest,
        number(b.bytes),
        b.cached ? "yes" : "no",
      ]);
      const headings = ["Verb", "Blob", "Activities", "Newest", "Oldest", "Bytes", "Cached"];
      return [
        h("h3", "", `Stored in partition ${stored.partition}, on ${name}`),
        table(headings, rows, "Nothing is stored for this entity."),
      ];
    } catch (error) {
      if (error instanceof Refusal && error.status === 403) throw error;
    }
  }
  return [h("p", "error", "No index node serves this entity just now.")];
}

/** @returns {import("./api.js").View} */
export function inspectorView() {
  /** @type {import("./api.js").ClusterNode[]} */
  let nodes = [];
  const kind = select({ feeds: "the feed of", timelines: "the timeline of" }, () => {});
  const name = h("input", { name: "entity", required: true, placeholder: "member:1" });
  const model = h("input", { name: "model", placeholder: "newest", size: 10 });
  const filter = h("input", { name: "filter", placeholder: 'verb == "post"' });
  const everything = h("input", { name: "everything", type: "checkbox", checked: true });
  const result = h(
    "div",
    { className: "stack", ariaLive: "polite" },
    h("p", "empty", "Name a viewer or an entity to see what it reads and how it is stored."),
  );

  /**
   * Reads with all that is hidden if that is asked for and the key may, and else as the viewer or a stranger would.
   * @param {string} cursor
   * @returns {Promise<{page: import("./api.js").Page, note?: string}>}
   */
  async function read(cursor) {
    const parameters = { model: model.value, filter: filter.value, cursor };
    let note;
    if (everything.checked) {
      const whose = kind.value === "feeds" ? { viewer: { id: name.value } } : { entities: [name.value] };
      try {
        return {
          page: await (await send("POST", "v1/admin/feeds/query", { ...whose, ...parameters, explain: true })).json(),
        };
      } catch (error) {
        if (!(error instanceof Refusal && error.status === 403)) throw error;
        note = "This leaves out what is hidden, which needs a key with the scope admin.";
      }
    }
    return {
      page: await get(`v1/${kind.value}/${encodeURIComponent(name.value)}`, { ...parameters, explain: "true" }),
      note,
    };
  }

  async function inspect(cursor = "") {
    try {
      const { page, note } = await read(cursor);
      const { next } = page;
      fill(
        result,
        h(
          "p",
          "quiet",
          `Ranked by ${page.model}`,
          page.experiment && ` in the experiment ${page.experiment}`,
          page.partial && h("b", "warn", ". This page is partial."),
        ),
        note && h("p", "warn", note),
        ...(page.warnings ?? []).map(({ detail }) => h("p", "warn", `Warning: ${detail}`)),
        table(
          ["Time", "Actor", "Id", "Verb", "Score", "Content"],
          page.items.map(itemRow),
          "There is no matching activity.",
        ),
        next && h("div", "row", h("button", { onclick: () => inspect(next) }, "Next page")),
        ...(kind.value === "timelines" ? await blobs(nodes, name.value) : []),
      );
    } catch (error) {
      const brokers = nodes.filter((node) => node.roles.includes("broker") && !node.silent).map((node) => node.url);
      const elsewhere = error instanceof Refusal && error.status === 404;
      fill(
        result,
        h(
          "p",
          "error",
          elsewhere
            ? `Only a broker reads feeds. Open the console of ${brokers.join(" or ") || "one"}.`
            : messageOf(error),
        ),
      );
    }
  }

  const fields = [
    h("label", "", "Show", kind),
    h("label", "", "Name", name),
    h("label", "", "Model", model),
    h("label", "grow", "Filter", filter),
  ];
  fields.push(h("label", "", everything, "Include what is hidden"));
  return {
    element: h(
      "section",
      "card stack",
      h("h2", "", "Inspector"),
      form(inspect, ...fields, h("button", "primary", "Inspect")),
      result,
    ),
    async refresh() {
      ({ nodes } = /** @type {import("./api.js").Status} */ (await get("v1/status")));
    },
  };
}
