// A live feed. Your own page gets these three from your back end. Without auth, the token is empty.
const settings = new URLSearchParams(location.hash.slice(1));
const server = settings.get("server") ?? "http://127.0.0.1:8720";
const member = settings.get("member") ?? "bob";
const token = settings.get("token") ?? "";

const list = /** @type {HTMLElement} */ (document.getElementById("feed"));
const news = /** @type {HTMLElement} */ (document.getElementById("news"));
const unseen = new Set();

/** @param {string} textContent */
const line = (textContent) => Object.assign(document.createElement("li"), { textContent });

async function show() {
  unseen.clear();
  news.hidden = true;
  const headers = { Authorization: `Bearer ${token}` };
  const response = await fetch(`${server}/v1/feeds/${encodeURIComponent(member)}`, { headers });
  /** @type {{items?: {actor: string, verb: string, attrs?: {text?: string}}[], detail?: string}} */
  const { items = [], detail = "Nothing yet" } = await response.json();
  list.replaceChildren(...items.map((item) => line(`${item.actor}: ${item.attrs?.text ?? item.verb}`)));
  if (items.length === 0) list.append(line(detail));
}

// The browser reconnects by itself, and then gets what it has missed.
const subscription = new URLSearchParams({ topic: `feed:${member}`, member, token });
const stream = new EventSource(`${server}/v1/stream?${subscription}`);
stream.addEventListener("connected", show, { once: true });
stream.addEventListener("reset", show);
stream.onmessage = (message) => {
  const { data } = JSON.parse(message.data);
  unseen.add(JSON.stringify([data.actor, data.id]));
  news.textContent = `${unseen.size} new`;
  news.hidden = false;
};
news.onclick = show;
