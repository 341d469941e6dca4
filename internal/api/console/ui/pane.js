import { send } from "./api.js";
import { fill, form, h, messageOf, select } from "./dom.js";
import { Feed, keyOf } from "./feed.js";
import { Members, everybody, nameOf } from "./members.js";

/** How long a typing indicator shows, in milliseconds. */
const typingLasts = 3000;

/** All that one member sees and does. It shares nothing with the other pane but the server. */
export class Pane {
  element = h("section", "card pane");
  #members = new Members(this.element);
  #text = h("input", {
    name: "text",
    className: "grow",
    placeholder: "Write a post",
    ariaLabel: "Text of a post",
    required: true,
    autocomplete: "off",
  });
  #model = select({ newest: "Newest", relevance: "Relevance" }, () => this.#load());
  #filter = h("input", { name: "filter", placeholder: 'attrs.lang == "de"', autocomplete: "off" });
  #toggle = h("button", { className: "toggle", onclick: () => (this.#stream ? this.#disconnect() : this.#connect()) });
  #typing = h("p", "quiet typing");
  #trouble = h("p", { className: "error", role: "alert" });
  #news = h("button", { className: "primary news", hidden: true, onclick: () => this.#load() });
  /** The posts that there has been a notice of, and that are not shown. @type {Set<string>} */
  #unseen = new Set();
  /** When each member last typed. @type {Map<string, number>} */
  #typists = new Map();
  /** @type {EventSource | null} */
  #stream = null;
  #member;
  #feed;

  /** @param {string} member */
  constructor(member) {
    this.#member = member;
    this.#feed = new Feed(member, this.#members);
    this.element.ariaLabel = nameOf(member);
    this.#text.addEventListener("input", () => this.#type());
    this.element.append(
      h("div", "row", this.#members.avatar(member), h("h2", "grow", nameOf(member)), this.#toggle),
      form(() => this.#attempt(this.#post()), this.#text, h("button", "primary", "Post")),
      form(
        () => this.#load(),
        h("label", "", "Order", this.#model),
        h("label", "grow", "Filter", this.#filter),
        h("button", "", "Apply"),
      ),
      this.#trouble,
      h("div", "notices", this.#typing, h("div", { ariaLive: "polite" }, this.#news)),
      this.#feed.element,
    );
    this.#connect();
  }

  /** @param {Promise<unknown>} work */
  #attempt(work) {
    work.catch((error) => fill(this.#trouble, messageOf(error)));
  }

  #connect() {
    const topics = [
      `feed:${this.#member}`,
      "demo:likes",
      "demo:typing",
      ...everybody.map((member) => `presence:${member}`),
    ];
    const stream = new EventSource(
      `v1/stream?${new URLSearchParams([["member", this.#member], ...topics.map((topic) => ["topic", topic])])}`,
    );
    // After a reconnect the browser gets what it has missed, so only a first connection or a reset reads afresh.
    const start = () => {
      this.#load();
      this.#attempt(this.#members.load());
    };
    stream.addEventListener("connected", start, { once: true });
    stream.addEventListener("connected", () => fill(this.#trouble));
    stream.addEventListener("reset", start);
    stream.onerror = () => fill(this.#trouble, "The connection is lost. Reconnecting…");
    stream.onmessage = (message) => this.#hear(JSON.parse(message.data));
    this.#stream = stream;
    fill(this.#toggle, "Go offline");
  }

  #disconnect() {
    this.#stream?.close();
    this.#stream = null;
    this.#members.set(this.#member, { online: false, last_seen: new Date().toISOString() });
    fill(this.#toggle, "Come online");
  }

  /** @param {{topic: string, data: any}} event */
  #hear({ topic, data }) {
    if (topic.startsWith("presence:")) {
      this.#members.set(topic.slice("presence:".length), data);
    } else if (topic === "demo:likes") {
      this.#feed.shown.get(keyOf(data))?.replaceChildren(`♥ ${data.likes}`);
    } else if (topic === "demo:typing") {
      this.#typists.set(data.member, Date.now());
      this.#showTyping();
      setTimeout(() => this.#showTyping(), typingLasts + 50);
    } else if (data.actor !== this.#member) {
      this.#unseen.add(keyOf(data));
      this.#typists.delete(data.actor);
      this.#showTyping();
      this.#showNews();
    }
  }

  #showTyping() {
    const names = [...this.#typists]
      .filter(([member, at]) => member !== this.#member && Date.now() - at < typingLasts)
      .map(([member]) => nameOf(member));
    fill(this.#typing, names.length > 0 && `${names.join(" and ")} ${names.length === 1 ? "is" : "are"} typing…`);
  }

  #showNews() {
    for (const key of this.#feed.shown.keys()) this.#unseen.delete(key);
    this.#news.hidden = this.#unseen.size === 0;
    fill(this.#news, `${this.#unseen.size} new ${this.#unseen.size === 1 ? "post" : "posts"}`);
  }

  #type() {
    if (Date.now() - (this.#typists.get(this.#member) ?? 0) < typingLasts / 3) return;
    this.#typists.set(this.#member, Date.now());
    this.#attempt(send("POST", "v1/topics/demo:typing/events?ephemeral=true", { member: this.#member }));
  }

  async #post() {
    await send("POST", "v1/activities?wait=true", {
      actor: this.#member,
      attrs: { text: this.#text.value, lang: "en" },
    });
    this.#text.value = "";
    this.#load();
  }

  #load() {
    this.#unseen.clear();
    fill(this.#trouble);
    this.#attempt(
      this.#feed.load({ model: this.#model.value, filter: this.#filter.value }).finally(() => this.#showNews()),
    );
  }
}
