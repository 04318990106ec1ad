// The prefix tree: width is traffic, depth is prefix length. Dots show where the search is.

const ICICLE = {
  height: 300, gutter: 34, roots: 22, labelHeight: 17, endHeight: 44, letter: 6.8, shrinkAfter: 15000,
};
const FAMILY_WIDTH = { 4: 32, 6: 128 };
const SAME_TRAFFIC = 0.85;

/** What a dot stands for in each search: its name in the legend, and its tooltip. */
const DOTS = {
  lookahead: {
    roaming: ["Busy block of counters", (id, prefix) =>
      `Block of counters at ${prefix}, placed where traffic was heavy; every prefix in it is being tested`],
  },
  paper: {
    roaming: ["Walk", (id, prefix) => `Walk ${id}, testing ${prefix}`],
    resting: ["Idle walk", (id, prefix) => `Walk ${id}, waiting at the top of its subtree, ${prefix}`],
  },
};

/** Links the counted prefixes into a tree. Their counters differ in age, so sums are evened out. */
function buildTree(detector) {
  const root = { bits: "", rate: 0, children: [] };
  const loads = new Map(detector.hitters.map(([prefix, , , load]) => [prefix, load]));
  const path = [root];
  for (const [prefix, rate] of detector.tree) {
    const node = { prefix, rate, bits: bitsOf(prefix), load: loads.get(prefix), children: [] };
    while (!node.bits.startsWith(path.at(-1).bits)) path.pop();
    node.parent = path.at(-1);
    node.parent.children.push(node);
    path.push(node);
  }
  const settle = (node) => (node.rate = Math.max(node.rate, sum(node.children.map(settle))));
  settle(root);
  return root;
}

function nearest(node, bits) {
  const child = node.children.find((child) => bits.startsWith(child.bits));
  return child ? nearest(child, bits) : node;
}

/** Gives every node a place, and returns the cells: a chain with the same traffic is one cell. */
function layOut(focus, left, width, depthOf) {
  const cells = [];
  function place(node, x, width, top) {
    Object.assign(node, { x, width });
    if (node.bits) cells.push(node);
    node.top = top;
    const bottom = node.bits ? depthOf(node.bits) : 0;
    const heir = node.bits.length > 1 && node !== focus && node.load === undefined
      && node.children.find((child) => child.rate >= SAME_TRAFFIC * (node.chainRate ?? node.rate));
    if (heir) {
      cells.pop();
      heir.chainRate = node.chainRate ?? node.rate;
      return place(heir, x, width, top);
    }
    node.bottom = bottom;
    const scale = width / (node.chainRate ?? node.rate);
    x += (width - scale * sum(node.children.map((child) => child.rate))) / 2;
    for (const child of node.children) {
      if (child.rate * scale >= 0.1) place(child, x, child.rate * scale, bottom);
      x += child.rate * scale;
    }
  }
  place(focus, left, width, 0);
  return cells;
}

function cellView(cell, unit, total, covers, names) {
  const hot = cell.load !== undefined;
  const facts = [names[cell.prefix], rate(cell.rate, unit), percent(cell.rate / total)].filter(Boolean).join(" · ");
  const gap = cell.width > 4 ? 1 : 0;
  const fits = (text, room) => text.length * ICICLE.letter + 10 < room;
  const name = cell.bits.length === 1 ? `IPv${cell.bits}` : cell.prefix;
  // Of a long chain only the end is the detected prefix, and the rest leads to it.
  const isLong = hot && cell.bottom - cell.top > 2 * ICICLE.endHeight && fits(name, cell.width);
  const top = isLong ? cell.bottom - ICICLE.endHeight : cell.top;
  const height = cell.bottom - top;
  const text = { x: cell.x + cell.width / 2 };
  const inside = height >= ICICLE.labelHeight && fits(name, cell.width);
  const withFacts = inside && height >= 2 * ICICLE.labelHeight + 4 && fits(facts, cell.width);
  const beneath = hot && !inside && !cell.children.length && fits(name, cell.width);
  const upright = !inside && !beneath && cell.width >= ICICLE.labelHeight && fits(name, height);
  const heat = hot ? "hot" : covers.some((cover) => cell.bits.startsWith(cover)) && "warm";
  return h("g.cell", { key: cell.bits, class: heat, onclick: () => zoomTo(cell) },
    isLong && h("rect.chain", { x: cell.x, y: cell.top, width: cell.width - gap, height: top - cell.top - 1, rx: 2 }),
    h("rect", {
      x: cell.x, y: top, width: Math.max(cell.width - gap, hot ? 1 : 0.3),
      height: Math.max(height - 1, hot ? 3 : 1), rx: cell.width > 8 ? 2 : 0,
    }, h("title", `${cell.prefix} · ${facts}${hot ? ` · ${cell.load}× the threshold` : ""}`)),
    inside && h("text.middle", { ...text, y: top + height / 2 + (withFacts ? -3 : 3.5) }, name),
    withFacts && h("text.middle.facts", { ...text, y: top + height / 2 + 12 }, facts),
    upright && h("text.middle", {
      transform: `translate(${text.x + 3.5} ${top + height / 2}) rotate(-90)`,
    }, name),
    beneath && h("text.middle.beneath", { ...text, y: cell.bottom + 16 }, name));
}

function zoomTo(node) {
  const outwards = node.bits === ui.zoom;
  choose({ zoom: outwards ? "" : node.bits });
}

function walkViews(detector, root, focus, depthOf) {
  return detector.walks.toSorted((a, b) => a[0] - b[0]).flatMap(([id, prefix, state]) => {
    const bits = bitsOf(prefix);
    const node = nearest(root, bits);
    const dot = DOTS[detector.search][state];
    if (!dot || !bits.startsWith(focus.bits) || node.x === undefined) return [];
    // In a cell that is wide enough for a label, the dot keeps to one side.
    const across = node.width > 80 ? 9 : node.width / 2;
    const place = `translate(${node.x + across}px, ${depthOf(bits) - 1}px)`;
    return h("circle.walk", { key: id, class: state, r: 4, style: `transform: ${place}` },
      h("title", dot[1](id, prefix)));
  });
}

/** How many quarters of an address the tree reaches into. It shrinks late, so that the picture stays still. */
function spanInUse(detector, root) {
  const deepest = (node) => Math.max(
    node.bits ? (node.bits.length - 1) / FAMILY_WIDTH[node.bits[0]] : 0, ...node.children.map(deepest));
  const span = Math.max(Math.ceil(4 * deepest(root)), 1) / 4;
  const held = ui.span;
  if (held?.name !== detector.name || span >= held.span || Date.now() > held.until) {
    ui.span = { name: detector.name, span, until: Date.now() + ICICLE.shrinkAfter };
  }
  return ui.span.span;
}

function icicle(detector, root, focus, width, covers, names) {
  const families = focus.bits ? [focus.bits[0]] : root.children.map((node) => node.bits[0]);
  const [leftFamily, rightFamily] = new Set(families);
  const first = Math.max(focus.bits.length - 1, 0);
  const span = focus.bits ? 1 : spanInUse(detector, root);
  const levels = (family) => (FAMILY_WIDTH[family] - first) * span;
  const depthOf = (bits) => ICICLE.roots
    + (ICICLE.height - ICICLE.roots) * Math.min((bits.length - 1 - first) / (levels(bits[0]) || 1), 1);
  const inner = width - ICICLE.gutter * (rightFamily ? 2 : 1);
  const cells = layOut(focus, ICICLE.gutter, inner, depthOf);
  const axis = (family, x, side) => [0, 1, 2, 3, 4]
    .map((quarter) => Math.round(first + levels(family) * quarter / 4))
    .map((length) => {
      const y = depthOf(family.padEnd(length + 1, "0")) - 0.5;
      return [h("text.axis", { x, y: y + 3, class: side }, `/${length}`),
        h("line.rule", { x1: ICICLE.gutter, x2: ICICLE.gutter + inner, y1: y, y2: y })];
    });
  const unit = detector.threshold.unit === "bps" ? "bps" : "pps";
  return h("svg.icicle", {
    width, height: ICICLE.height + 22, role: "img", "aria-label": "Traffic by prefix",
  },
  h("g", axis(leftFamily, 0), rightFamily && axis(rightFamily, width, "end")),
  h("g", cells.map((cell) => cellView(cell, unit, root.rate, covers, names))),
  h("g", { key: detector.name }, walkViews(detector, root, focus, depthOf)));
}

function treeCard(view, detector, width) {
  const root = buildTree(detector);
  const zoomed = nearest(root, ui.zoom ?? "");
  const focus = zoomed.rate ? zoomed : root;
  const names = view.detectors.map(({ name }) => name);
  const tools = names.length > 1
    && tabs("Detector", names, detector.name, (name) => choose({ detector: name, zoom: "" }));
  const title = ["Prefix tree", h("small",
    detector.match && `${detector.match}, `, detector.by === "src" ? "by source" : "by destination")];
  if (!root.rate) return card("tree", title, tools, h("p.empty", "No traffic to draw."));

  const dots = Object.entries(DOTS[detector.search]).map(([state, [name]]) => {
    const number = detector.walks.filter((walk) => walk[2] === state).length;
    return h("span", h("i.key.dot", { class: state }), name, number > 0 && ` (${number})`);
  });
  const covers = view.open.flatMap((flood) => flood.incidents)
    .filter((incident) => incident.open && incident.detector === detector.name && incident.members > 1)
    .map((incident) => bitsOf(incident.prefix));
  const { value, unit } = detector.threshold;
  return card("tree", title, tools,
    icicle(detector, root, focus, width, covers, view.names),
    h("div.legend",
      h("span", h("i.key.hot"), `Over ${rate(value, unit)}`, "learning_seconds_left" in detector && " and its normal"),
      covers.length > 0 && h("span", h("i.key.warm"), "One incident"),
      dots,
      focus === root
        ? h("span.aside", "Select a prefix to zoom in")
        : h("button.link.aside", { onclick: () => choose({ zoom: "" }) }, `Zoom out of ${focus.prefix}`)));
}
