// The dialog in which every change is asked for and confirmed.
import {forgetLastChange, messageOf} from "./api.js";
import {button, facts, html} from "./dom.js";

/** @typedef {import("./dom.js").Attributes} Attributes */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {Record<string, string>} Values By the controls' names. A box that is not ticked has none. */
/** @typedef {{notice: string, select?: string}} Done What to tell the user, and the disk to show. */

/**
 * @typedef {object} Form
 * @property {Child[]} [controls]
 * @property {(values: Values) => {lost: string, freed: string, kept?: string}} [outcome]
 * @property {(values: Values) => Promise<Done>} submit
 */

/** @param {string} label @param {HTMLElement} control @param {string} [hint] */
export function field(label, control, hint) {
  return html("label", {class: "field"}, label, control, hint && html("small", {}, hint));
}

/** @param {string} name @param {Attributes} [attributes] */
export function input(name, attributes = {}) {
  return html("input", {name, autocomplete: "off", spellcheck: "false", ...attributes});
}

/**
 * A check box, unless the attributes give another type.
 * @param {string} label @param {Attributes} attributes
 */
export function tick(label, attributes) {
  return html("label", {class: "tick"}, html("input", {type: "checkbox", ...attributes}), label);
}

/** @param {HTMLFormElement} form @returns {Values} */
function valuesOf(form) {
  return Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));
}

/**
 * Nothing can be confirmed until `prepare` has found out what it would do; if that throws, the reason is shown instead.
 * After a change, the document gets a "changed" event whose detail is the Done.
 * @param {{title: string, verb: string, danger?: boolean}} heading
 * @param {() => Promise<Form> | Form} prepare
 */
export async function ask({title, verb, danger = false}, prepare) {
  const waiting = html("p", {class: "quiet"}, "Working out what this would do…");
  const outcome = html("div", {"class": "outcome", "aria-live": "polite"});
  const problem = html("p", {class: "problem", role: "alert"});
  const confirm = html("button", {class: danger ? "primary danger" : "primary", disabled: true}, verb);
  const element = html("form", {}, html("h2", {id: "dialog-title"}, title), waiting, problem);
  const dialog = html("dialog", {"aria-labelledby": "dialog-title"}, element);
  const cancel = button("Cancel", "", () => dialog.close());
  element.append(html("div", {class: "buttons"}, cancel, confirm));
  dialog.addEventListener("close", () => dialog.remove());
  // Once a change is sent it cannot be called back, so the dialog stays for the answer.
  dialog.addEventListener("cancel", (event) => cancel.disabled && event.preventDefault());
  document.body.append(dialog);
  dialog.showModal();
  forgetLastChange();

  /** @type {Form} */
  let form;
  try {
    form = await prepare();
  } catch (error) {
    waiting.remove();
    problem.textContent = messageOf(error);
    return;
  }

  const explain = () => {
    if (!form.outcome) return;
    const {lost, freed, kept} = form.outcome(valuesOf(element));
    outcome.replaceChildren(facts([["Lost", lost], ["Freed", freed], ["Kept", kept]]));
  };
  waiting.replaceWith(...html("div", {}, ...form.controls || [], form.outcome && outcome).childNodes);
  explain();
  element.addEventListener("change", explain);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    confirm.disabled = cancel.disabled = true;
    problem.textContent = "";
    try {
      const detail = await form.submit(valuesOf(element));
      dialog.close();
      document.dispatchEvent(new CustomEvent("changed", {detail}));
    } catch (error) {
      problem.textContent = messageOf(error);
      confirm.disabled = cancel.disabled = false;
      if (!dialog.open) document.dispatchEvent(new CustomEvent("changed", {detail: {notice: messageOf(error)}}));
      else if (!element.contains(document.activeElement)) cancel.focus();
    }
  });
  confirm.disabled = false;
  const first = element.querySelector("input, select");
  if (!danger && first instanceof HTMLElement) first.focus();
}
