// Builds elements. Strings become text nodes, and nothing on the page is ever parsed as markup.

/** @typedef {Node | string | false | null | undefined} Child What is false or missing is left out. */
/** @typedef {Record<string, string | number | boolean>} Attributes */

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child[]} children */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const child of children) {
    if (child) element.append(child);
  }
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} [attributes] @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Text that is the same stays, so a screen reader does not repeat it.
 * @param {string} id @param {string} text
 */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** @param {string} label @param {string} classes @param {() => void} act @param {string} [name] For screen readers. */
export function button(label, classes, act, name = label) {
  const element = html("button", {"type": "button", "class": classes, "aria-label": name}, label);
  element.addEventListener("click", act);
  return element;
}

/**
 * A part of a bar.
 * @param {number} part @param {number} whole @param {string} [classes]
 */
export function share(part, whole, classes = "") {
  const element = html("span", {class: classes});
  element.style.width = part > 0 ? `max(2px, ${100 * part / whole}%)` : "0";
  return element;
}

/**
 * A description list, without the terms that have no value.
 * @param {[string, Child][]} pairs
 */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => value || value === "");
  return html("dl", {}, ...given.flatMap(([term, value]) => [html("dt", {}, term), html("dd", {}, value)]));
}

/** @param {string[]} headings @param {Child[][]} rows */
export function table(headings, rows) {
  return html("table", {},
    html("thead", {}, html("tr", {}, ...headings.map((heading) => html("th", {scope: "col"}, heading)))),
    html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell))))));
}

/**
 * Makes the children of `shown` like those of `fresh`.
 * @param {Node} shown @param {Node} fresh
 */
function patch(shown, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    const old = shown.childNodes[index];
    if (!old) shown.appendChild(node);
    else if (node instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) patch(old, node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  for (const spare of [...shown.childNodes].slice(wanted.length)) spare.remove();
}

/**
 * Gives an element new content, but keeps the nodes whose attributes are the same, and with them the focus and the
 * selection. They keep their listeners too, so a button's attributes must tell all that it acts on.
 * @param {string} id @param {Child[]} children
 */
export function redraw(id, ...children) {
  patch(byId(id), html("div", {}, ...children));
}
