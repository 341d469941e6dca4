/** @typedef {Node | string | number | false | null | undefined} Child */

/**
 * Makes an element. A string is only ever text.
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Partial<HTMLElementTagNameMap[K]> | string} [properties] A string is its class.
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function h(tag, properties, ...children) {
  const element = Object.assign(
    document.createElement(tag),
    typeof properties === "string" ? { className: properties } : properties,
  );
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} element
 * @param {...Child} children
 */
export function fill(element, ...children) {
  element.replaceChildren(
    ...children.flatMap((child) => (child || child === 0 ? [child instanceof Node ? child : String(child)] : [])),
  );
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 * @param {string} empty What to say if there are no rows.
 */
export function table(headings, rows, empty) {
  if (rows.length === 0) return h("p", "empty", empty);
  const head = h("thead", "", h("tr", "", ...headings.map((heading) => h("th", { scope: "col" }, heading))));
  const body = h("tbody", "", ...rows.map((cells) => h("tr", "", ...cells.map((cell) => h("td", "", cell)))));
  // A narrow screen shows each cell with its heading.
  for (const cell of body.querySelectorAll("td")) cell.dataset.heading = headings[cell.cellIndex];
  return h("div", "scroll", h("table", "", head, body));
}

/**
 * @param {Record<string, string>} options Labels by value.
 * @param {() => void} onchange
 */
export function select(options, onchange) {
  return h("select", { onchange }, ...Object.entries(options).map(([value, label]) => h("option", { value }, label)));
}

/**
 * @param {() => void} submit
 * @param {...Child} children
 */
export function form(submit, ...children) {
  const element = h("form", "row", ...children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  return element;
}

/** @param {string} colour The name of a CSS variable. */
export function swatch(colour) {
  const element = h("span", "swatch");
  element.style.background = `var(${colour})`;
  return element;
}

/**
 * Returns a function that fills an element only when the data has changed, so that focus and selection stay.
 * @template T
 * @param {Element} element
 * @param {(data: T) => Child[]} render
 * @returns {(data: T) => void}
 */
export function renderer(element, render) {
  let shown = "";
  return (data) => {
    const next = JSON.stringify(data);
    if (next === shown) return;
    shown = next;
    fill(element, ...render(data));
  };
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {number} n */
export const number = (n) =>
  n.toLocaleString("en", n < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

/** @param {string} time */
export function ago(time) {
  const seconds = Math.max((Date.now() - Date.parse(time)) / 1000, 0);
  if (seconds < 60) return "just now";
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ago`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h ago` : `${Math.floor(seconds / 86400)} days ago`;
}
