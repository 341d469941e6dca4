import { Refusal } from "./api.js";
import { clusterView } from "./cluster.js";
import { fill, messageOf } from "./dom.js";
import { inspectorView } from "./inspector.js";
import { latencyView } from "./latency.js";
import { deadLettersView } from "./deadletters.js";
import { modelsView } from "./models.js";

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const [trouble, signIn, holder] = ["trouble", "sign-in", "view"].map(byId);
const key = /** @type {HTMLInputElement} */ (byId("key"));

/** @type {Map<string, import("./api.js").View>} */
const views = new Map([
  ["#cluster", clusterView()],
  ["#latency", latencyView()],
  ["#letters", deadLettersView()],
  ["#inspector", inspectorView()],
  ["#models", modelsView()],
]);

/** Counts the times that a view was opened. Only the latest goes on refreshing. */
let opened = 0;

async function open() {
  const turn = ++opened;
  const hash = views.has(location.hash) ? location.hash : "#cluster";
  const view = /** @type {import("./api.js").View} */ (views.get(hash));
  for (const link of document.querySelectorAll("nav a"))
    link.ariaCurrent = link.getAttribute("href") === hash ? "page" : null;
  fill(holder, view.element);
  while (turn === opened) {
    const error = document.hidden ? null : await view.refresh().catch((/** @type {unknown} */ cause) => cause);
    if (turn !== opened || report(error)) return;
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}

/**
 * Shows what went wrong, if anything, and returns whether a key is needed to go on.
 * @param {unknown} error
 */
function report(error) {
  const locked = error instanceof Refusal && (error.status === 401 || error.status === 403);
  signIn.hidden = !locked;
  holder.hidden = locked;
  if (locked) {
    fill(trouble, sessionStorage.getItem("key") && messageOf(error));
    key.focus();
  } else {
    fill(trouble, Boolean(error) && `${messageOf(error)} What is shown may be old; trying again.`);
  }
  return locked;
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", key.value.trim());
  key.value = "";
  open();
});
addEventListener("hashchange", open);
open();
