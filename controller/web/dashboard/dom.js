// Building and refreshing elements. A string only ever becomes a text node.

const byId = (id) => document.getElementById(id);
const SVG_TAGS = new Set(["svg", "path", "rect", "circle", "line", "text"]);
const HANDLERS = ["onclick", "onsubmit"];

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** An element. Children that are false, null or empty are left out; 0 is text. */
function h(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value != null) setAttribute(element, name, value);
  }
  element.append(...present(children));
  return element;
}

/** The page's policy refuses a `style` attribute, but not the property. */
function setAttribute(element, name, value) {
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

/** Makes `parent` hold `children`, keeping the elements that are there, and so focus and typing. */
function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  mergeChildren(parent, present(children).map((child) => (child instanceof Node ? child : new Text(child))));
  if (focused && document.activeElement !== focused) {
    (focused.isConnected ? focused : parent).focus({ preventScroll: true });
  }
}

/** Children pair up by tag and `data-key`, in order. */
function mergeChildren(parent, wanted) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const old of parent.childNodes) {
    if (!spare.has(identity(old))) spare.set(identity(old), []);
    spare.get(identity(old)).push(old);
  }
  const merged = wanted.map((fresh) => merge(spare.get(identity(fresh))?.shift(), fresh));
  for (const old of [...spare.values()].flat()) old.remove();
  let next = parent.firstChild;
  for (const node of merged) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function merge(old, fresh) {
  if (!old || old === fresh) return fresh;
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    const isUsers = name === "open"; // what someone has unfolded stays so
    if (!fresh.hasAttribute(name) && !isUsers) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) setAttribute(old, name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  mergeChildren(old, [...fresh.childNodes]);
  return old;
}

const submitted = (action) => (event) => {
  event.preventDefault();
  action(event.target);
};

const joined = (items, separator = ", ") => items.map((item, n) => (n ? [separator, item] : item));

/** A list of [term, value]; those with no value are left out. */
const facts = (pairs) =>
  h("dl", { class: "facts" },
    pairs.filter(([, value]) => present([value]).length).map(([term, value]) => [
      h("dt", { "data-key": term }, term),
      h("dd", { "data-key": term }, value),
    ]));

const table = (headings, rows) =>
  h("table", null,
    h("thead", null, h("tr", null, headings.map((text) => h("th", { scope: "col" }, text)))),
    h("tbody", null, rows));

const cells = (...values) => values.map((value) => h("td", null, value));

const moment = (time, text = stamp(time)) =>
  h("time", { class: "muted", datetime: time, title: new Date(time).toString() }, text);

const programText = (text) => h("bdi", { class: "said", dir: "ltr" }, printable(text));

const gauge = (share, tone = "") =>
  h("svg", { class: `gauge ${tone}`, "aria-hidden": true },
    h("rect", { width: percent(clamp(share, 0, 1)), height: "100%" }));

/** A sign, a word and a colour, so that none of them has to do alone. */
const badge = (word, [sign, tone]) =>
  h("span", { class: `state ${tone}` }, h("span", { "aria-hidden": true }, sign, " "), word);
