import { send } from "./api.js";
import { ago, fill, h } from "./dom.js";

/** @typedef {{online: boolean, last_seen: string | null}} Presence */

/** The generated members, as cmd/tideline/internal/demo makes them. */
export const everybody = Array.from({ length: 40 }, (_, i) => `member:${i + 1}`);

/** @param {string} member */
export const nameOf = (member) =>
  everybody.includes(member) ? `Generated member ${member.slice("member:".length)}` : member;

/** Who is online, as one stream has heard, and the elements under a root that show it. */
export class Members {
  /** @type {Map<string, Presence>} */
  #known = new Map();
  #root;

  /** @param {HTMLElement} root */
  constructor(root) {
    this.#root = root;
  }

  /** Reads the present state. It is called once the stream is live, so no change falls in between. */
  async load() {
    this.#known.clear();
    /** @type {{members: Record<string, Presence>}} */
    const { members } = await (
      await send("GET", `v1/presence?${new URLSearchParams(everybody.map((member) => ["member", member]))}`)
    ).json();
    for (const [member, presence] of Object.entries(members)) this.set(member, this.#known.get(member) ?? presence);
  }

  /**
   * @param {string} member
   * @param {Presence} presence
   */
  set(member, presence) {
    this.#known.set(member, presence);
    for (const element of this.#root.querySelectorAll(`[data-member="${CSS.escape(member)}"]`))
      this.#paint(element, member);
  }

  /**
   * @param {Element} element
   * @param {string} member
   */
  #paint(element, member) {
    const { online = false, last_seen: seen } = this.#known.get(member) ?? {};
    if (element.classList.contains("dot")) element.classList.toggle("online", online);
    else fill(element, online ? "online" : seen ? `last seen ${ago(seen)}` : "offline");
  }

  /**
   * @param {string} member
   * @param {"dot" | "presence"} kind
   */
  indicator(member, kind) {
    const element = h("span", kind);
    element.dataset.member = member;
    this.#paint(element, member);
    return element;
  }

  /** @param {string} member */
  avatar(member) {
    const n = everybody.indexOf(member) + 1;
    const element = h(
      "span",
      { className: "avatar", ariaHidden: "true" },
      n || member[0],
      this.indicator(member, "dot"),
    );
    element.style.background = `hsl(${n * 137} 45% 38%)`;
    return element;
  }
}
