// Views are plain trees, and `patch` makes the document match one. Strings only ever become text
// nodes and attribute values. Elements that stay keep their focus, selection and transitions.

const SVG_TAGS = new Set(["svg", "g", "rect", "path", "line", "circle", "text", "title"]);

/** `name` is a tag with optional classes, as in "td.number". A `key` prop gives it an identity. */
function h(name, ...content) {
  const [tag, ...classes] = name.split(".");
  const props = content[0]?.constructor === Object && !content[0].tag ? content.shift() : {};
  const className = [...classes, props.class].filter(Boolean).join(" ");
  const children = content.flat(Infinity).filter((child) => child || child === 0);
  return { tag, props: { ...props, class: className || undefined }, children };
}

function patch(parent, children) {
  const keyed = new Map();
  const unkeyed = [];
  for (const node of parent.childNodes) {
    if (node.props?.key === undefined) unkeyed.push(node);
    else keyed.set(node.props.key, node);
  }
  unkeyed.reverse();
  const nodes = children.map((child) =>
    update(child.props?.key === undefined ? unkeyed.pop() : keyed.get(child.props.key), child));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(node, view) {
  if (!view.tag) {
    if (node?.nodeType !== Node.TEXT_NODE) return document.createTextNode(view);
    if (node.data !== String(view)) node.data = view;
    return node;
  }
  if (node?.localName !== view.tag) {
    node = SVG_TAGS.has(view.tag)
      ? document.createElementNS("http://www.w3.org/2000/svg", view.tag)
      : document.createElement(view.tag);
  }
  for (const name of Object.keys({ ...node.props, ...view.props })) {
    if (node.props?.[name] !== view.props[name]) setProp(node, name, view.props[name]);
  }
  node.props = view.props;
  patch(node, view.children);
  return node;
}

function setProp(node, name, value) {
  if (name === "key") return;
  if (name === "style") node.style.cssText = value ?? "";
  else if (name === "value" || name.startsWith("on")) node[name] = value ?? null;
  else if (value === undefined) node.removeAttribute(name);
  else node.setAttribute(name, value);
}

/** What the reader has chosen. */
const ui = {
  opened: new Set(), expanded: new Set(), seenBy: {}, search: "", unit: "pps", language: "tcpdump",
};

function choose(choices) {
  Object.assign(ui, choices);
  render();
}

function toggle(set, member) {
  if (!set.delete(member)) set.add(member);
  render();
}

function card(id, title, tools, ...content) {
  return h("section.card", { id, key: id }, h("header", h("h2", title), tools), content);
}

/** Short facts in a line, which breaks only between them. */
function factLine(facts) {
  return facts.flat().filter(Boolean).map((fact, index, { length }) =>
    [h("span.whole", fact, index < length - 1 && " ·"), " "]);
}

function tabs(label, names, chosen, pick) {
  return h("div.tabs", { role: "group", "aria-label": label }, names.map((name) =>
    h("button", { "aria-pressed": name === chosen, onclick: () => pick(name) }, name)));
}

/** The first few of `items`, and a button that shows the rest. */
function shortened(id, items, few) {
  if (items.length <= few + 2) return [items, null];
  const all = ui.expanded.has(id);
  const label = all ? "Show fewer" : `Show all ${count(items.length)}`;
  const button = h("button.more", { onclick: () => toggle(ui.expanded, id) }, label);
  return [all ? items : items.slice(0, few), button];
}

/** A heading may carry its column's classes, as in "Peak.number.wide". */
function table(headings, rows) {
  const columns = headings.map((heading) => heading.split("."));
  const cell = (tag, index, content) => h([tag, ...columns[index].slice(1)].join("."), {}, content);
  return h("table",
    h("thead", h("tr", columns.map(([name], index) => cell("th", index, name)))),
    h("tbody", rows.map((row) => h("tr", row.map((content, index) => cell("td", index, content))))));
}
