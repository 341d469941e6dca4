import { get, send } from "./api.js";
import { fill, h, messageOf, number, renderer, table } from "./dom.js";

/**
 * @typedef {{offset: number, time: string, reason: string, topic: string, partition: number,
 *   origin_offset: number, value: string}} DeadLetter
 */

const pageSize = 25;

/** @returns {import("./api.js").View} */
export function deadLettersView() {
  const list = h("div");
  const total = h("p", "quiet grow");
  const outcome = h("p", { role: "status" });
  /** The offset before which each older page starts. @type {number[]} */
  const pages = [];
  let oldest = 0;

  /** @param {() => Promise<void>} action */
  const attempt = (action) => action().catch((error) => fill(outcome, h("span", "error", messageOf(error))));
  const newer = h("button", { onclick: () => attempt(() => (pages.pop(), refresh())) }, "Newer");
  const older = h("button", { onclick: () => attempt(() => (pages.push(oldest), refresh())) }, "Older");

  /** @param {number} offset */
  async function replay(offset) {
    const { replayed } = await (await send("POST", `v1/admin/deadletters/replay?first=${offset}`)).json();
    fill(
      outcome,
      replayed
        ? `Letter ${offset} was sent again. If it is refused once more, it comes back as a new letter.`
        : `Letter ${offset} can't be replayed.`,
    );
  }

  const show = renderer(list, (/** @type {DeadLetter[]} */ deadLetters) => [
    table(
      ["Letter", "Time", "Reason", "From", "Value", "Action"],
      deadLetters.map((deadLetter) => [
        deadLetter.offset,
        new Date(deadLetter.time).toLocaleString(),
        deadLetter.reason,
        h("code", "", `${deadLetter.topic}/${deadLetter.partition}@${deadLetter.origin_offset}`),
        h("code", "", deadLetter.value),
        h(
          "button",
          { onclick: () => attempt(() => replay(deadLetter.offset)), ariaLabel: `Replay letter ${deadLetter.offset}` },
          "Replay",
        ),
      ]),
      "No record has been refused.",
    ),
  ]);

  async function refresh() {
    /** @type {{total: number, letters: DeadLetter[]}} */
    const page = await get("v1/admin/deadletters", { limit: String(pageSize), before: String(pages.at(-1) ?? "") });
    show(page.letters);
    fill(total, `${number(page.total)} in all`);
    oldest = page.letters.at(-1)?.offset ?? 0;
    newer.disabled = pages.length === 0;
    older.disabled = (pages.length + 1) * pageSize >= page.total;
  }

  return {
    element: h(
      "section",
      "card stack",
      h("div", "row", h("h2", "", "Dead letters"), total, newer, older),
      outcome,
      list,
    ),
    refresh,
  };
}
