import { get, send } from "./api.js";
import { ago, fill, h, messageOf, number, table } from "./dom.js";
import { nameOf } from "./members.js";

/** @typedef {import("./api.js").Item} Item */

/** @param {{actor: string, id: string}} activity */
export const keyOf = ({ actor, id }) => JSON.stringify([actor, id]);

/** @param {Item} item */
function explanation({ score, explain }) {
  if (score === undefined || !explain) return null;
  const rows = explain.features.map((f) => [
    f.name,
    `${number(f.value)} × ${f.weight}`,
    h("meter", { value: f.share, ariaLabel: `Share of ${f.name}` }),
  ]);
  return h(
    "details",
    "quiet",
    h("summary", "", `Why here? Score ${score.toFixed(2)}`),
    table(["Feature", "Value × weight", "Share"], rows, ""),
  );
}

/** One viewer's feed, which loads its next page as the end comes into view. */
export class Feed {
  #list = h("div");
  #end = h("p", { className: "empty", role: "status" });
  element = h("div", { className: "feed", tabIndex: 0, role: "region", ariaLabel: "Feed" }, this.#list, this.#end);
  /** The like buttons of the posts that are shown. @type {Map<string, HTMLElement>} */
  shown = new Map();
  /** Each load starts a new chain of pages, and an answer for an older one is dropped. */
  #chain = { parameters: {}, cursor: /** @type {string | null} */ (null), loading: false };
  #observer = new IntersectionObserver((entries) => entries.some((entry) => entry.isIntersecting) && this.#more(), {
    root: this.element,
    rootMargin: "400px",
  });
  #viewer;
  #members;

  /**
   * @param {string} viewer
   * @param {import("./members.js").Members} members
   */
  constructor(viewer, members) {
    this.#viewer = viewer;
    this.#members = members;
  }

  /**
   * Starts from the top. If the server refuses, it throws and what is shown stays.
   * @param {Record<string, string>} parameters
   */
  async load(parameters) {
    const chain = (this.#chain = { parameters, cursor: "", loading: true });
    const page = await this.#fetch();
    if (chain !== this.#chain) return;
    this.shown.clear();
    fill(this.#list);
    this.element.scrollTop = 0;
    this.#append(page);
  }

  /** @returns {Promise<import("./api.js").Page>} */
  #fetch() {
    return get(`v1/feeds/${this.#viewer}`, {
      ...this.#chain.parameters,
      cursor: this.#chain.cursor ?? "",
      explain: "true",
    });
  }

  async #more() {
    const chain = this.#chain;
    if (chain.loading || chain.cursor === null) return;
    chain.loading = true;
    try {
      const page = await this.#fetch();
      if (chain === this.#chain) this.#append(page);
    } catch (error) {
      chain.loading = false;
      fill(this.#end, messageOf(error), " ", h("button", { onclick: () => this.#more() }, "Try again"));
    }
  }

  /** @param {import("./api.js").Page} page */
  #append(page) {
    this.#list.append(...page.items.map((item) => this.#post(item)));
    Object.assign(this.#chain, { cursor: page.next, loading: false });
    fill(this.#end, page.next ? "Loading…" : this.shown.size ? "That is all." : "No post matches.");
    this.#observer.disconnect(); // To observe afresh reports an end that is still in view.
    this.#observer.observe(this.#end);
  }

  /** @param {Item} item */
  #post(item) {
    // The demo's back end counts likes, sets the feature that ranks by them, and publishes the count.
    const onclick = () =>
      send("POST", "v1/topics/demo:like/events", { actor: item.actor, id: item.id }).catch((error) =>
        fill(this.#end, messageOf(error)),
      );
    const like = h("button", { className: "like", title: "Like", onclick }, `♥ ${item.features?.likes ?? 0}`);
    this.shown.set(keyOf(item), like);
    const about = h("span", "quiet", " · ", this.#members.indicator(item.actor, "presence"));
    const details = h("p", "quiet", ago(item.time), typeof item.attrs?.lang === "string" && ` · ${item.attrs.lang}`);
    const body = h(
      "div",
      "",
      h("b", "", nameOf(item.actor)),
      about,
      h("p", "text", String(item.attrs?.text ?? item.verb)),
      details,
      explanation(item),
    );
    return h("article", "", this.#members.avatar(item.actor), body, like);
  }
}
