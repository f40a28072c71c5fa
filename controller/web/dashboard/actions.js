// What every action shares: one way to confirm it, to run it once, and to show its answer.

const REPEAT_MS = 700; // the same action again within this time is a slip of the finger

/** The second click of a double click, and a key that is held, press no button but a `.repeats`. */
function guardAgainstRepeats() {
  const swallowIf = (isRepeat) => (event) => {
    if (!isRepeat(event) || event.target.closest(".repeats")) return;
    event.preventDefault();
    event.stopPropagation();
  };
  document.addEventListener("click", swallowIf(({ detail, target }) => detail > 1 && target.closest("button")), true);
  document.addEventListener("keydown", swallowIf(({ repeat, key }) => repeat && key === "Enter"), true);
}

/** Asks in a dialog whose default is to do nothing. Escape dismisses it. */
function confirmed({ question, consequence, yes, no = "Go back" }) {
  const dialog = byId("confirm");
  if (dialog.open) return false;
  show(byId("confirm-question"), question);
  show(byId("confirm-consequence"), consequence);
  show(byId("confirm-yes"), yes);
  show(byId("confirm-no"), no);
  for (const choice of ["yes", "no"]) byId(`confirm-${choice}`).onclick = () => dialog.close(choice);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

const success = (...text) => h("p", { class: "good" }, "✓ ", text);
const caution = (...text) => h("p", { class: "warn" }, "▲ ", text);
const failure = (error) => h("p", { class: "bad" }, `✕ ${printable(error.message)}`);

/** The actions of one part of the page, with the answer to the latest. */
class Actions {
  isRunning = false;
  subject = null; // what the answer is about
  #answer = null;
  #last = { key: "", at: -Infinity };

  /** `id` is for the element that holds the answer. */
  constructor(id) {
    this.id = id;
  }

  /**
   * `key` names the action with its arguments, and `ask` is a question for `confirmed`.
   * `action` resolves to `{ say, holds }`: `say` makes the answer's elements, and the answer goes
   * once `holds` is false of a later status.
   */
  async run({ subject = null, key, ask = null }, action) {
    const isSlip = key === this.#last.key && performance.now() - this.#last.at < REPEAT_MS;
    if (this.isRunning || isSlip || (ask && !(await confirmed(ask)))) return;
    [this.isRunning, this.subject, this.#answer] = [true, subject, null];
    this.#last = { key, at: performance.now() };
    render();
    const answer = await action().catch((error) => ({ say: () => failure(error) }));
    [this.isRunning, this.#answer] = [false, { holds: () => true, ...answer, at: performance.now() }];
    render();
    byId(this.id)?.scrollIntoView({ block: "nearest" });
    refreshSoon();
  }

  clear() {
    this.#answer = null;
  }

  /** The answer's elements, if it still holds. */
  said() {
    if (this.isRunning) return h("p", { class: "muted" }, "Working…");
    if (this.#answer && state.askedAt > this.#answer.at && !this.#answer.holds()) this.clear();
    return this.#answer?.say();
  }

  element() {
    return h("div", { id: this.id, "data-key": "answer", role: "status", class: "advice" }, this.said());
  }
}
