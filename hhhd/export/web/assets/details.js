// What a flood is made of, and how to stop it.

const CURVE = { height: 96, top: 18, labels: 20 };

/** An incident's rate since it was found, over the band of what is usual. */
function curveView(view, incident, width) {
  const points = view.curves[incident.id] ?? [];
  if (points.length < 2) return null;
  const unit = incident.threshold?.unit === "bps" ? "bps" : "pps";
  const normal = incident.normal?.unit === unit ? incident.normal.value : undefined;
  // Each member has a threshold of its own, so none applies to their sum.
  const threshold = incident.members === 1 && incident.threshold?.unit === unit && incident.threshold.value;
  const [from, to] = [points[0][0], points.at(-1)[0]];
  const ceiling = roundUp(Math.max(...points.map(([, value]) => value), threshold, normal ?? 0) || 1);
  const x = (time) => ((time - from) / (to - from || 1)) * width;
  const y = (value) => CURVE.height - (value / ceiling) * (CURVE.height - CURVE.top);
  const band = Math.max(CURVE.height - y(normal), 2);
  const line = `M${points.map(([time, value]) => [x(time).toFixed(1), y(value).toFixed(1)]).join("L")}`;
  const below = CURVE.height + 15;
  return h("div",
    h("svg.curve", { width, height: CURVE.height + CURVE.labels, role: "img", "aria-label": "Its rate over time" },
      h("line.rule", { x2: width, y1: CURVE.top, y2: CURVE.top }),
      h("text.axis", { y: CURVE.top - 6 }, rate(ceiling, unit)),
      h("path.area", { d: `${line}V${CURVE.height}H0Z` }),
      normal !== undefined && h("rect.normal", { width, y: CURVE.height - band, height: band }),
      h("line.rule", { x2: width, y1: CURVE.height, y2: CURVE.height }),
      threshold > 0 && h("line.threshold", { x2: width, y1: y(threshold), y2: y(threshold) }),
      h("path.line", { d: line }),
      h("text.axis", { y: below }, clock(from, to - from < 2000)),
      h("text.axis.end", { x: width, y: below }, clock(to, to - from < 2000))),
    h("div.legend",
      normal !== undefined && h("span", h("i.key.usual"), `Usually under ${rate(roundedUp(normal), unit)}`),
      threshold > 0 && h("span", h("i.key.dashed"), `Threshold ${rate(threshold, unit)}`)));
}

/** Browsers offer the clipboard only on loopback and over HTTPS. Elsewhere a click selects the text. */
function copyButton(text) {
  const copy = () => navigator.clipboard.writeText(text).then(() => choose({ copied: text }), render);
  return navigator.clipboard && h("button.plain", { onclick: copy }, ui.copied === text ? "Copied" : "Copy");
}

function signatureView({ signature, prefix, paste, text, by }) {
  if (!signature?.rules.length) {
    return h("div", h("h3", "Signature"),
      h("p.note", signature?.note ?? "None is known.", " To capture all of it: ",
        h("code.filter", `${by} net ${prefix}`)));
  }
  const lines = paste[ui.language].join("\n");
  return h("div.signature", h("h3", "Signature"),
    h("p", text.shares),
    signature.note && h("p.warning", signature.note),
    h("div.paste",
      h("div.tools", tabs("Language", Object.keys(paste), ui.language, (language) => choose({ language })),
        copyButton(lines)),
      h("pre", lines)));
}

function shareList(title, entries, describe) {
  return entries?.length > 0 && h("div.shares", h("h3", title), entries.map((entry) => {
    const ofBytes = entry.byte_share > entry.share + 0.15 && `, ${percent(entry.byte_share)} of bytes`;
    return h("div.share", { style: `--share: ${entry.share}` },
      h("code", describe(entry)), h("span", percent(entry.share), ofBytes));
  }));
}

function profileView(view, { profile, attackers, entrances: places, by }) {
  const entrances = shareList("Enters at", places, (place) => place.name);
  if (!profile) return [h("div.profile", entrances), h("p.note", "No packets have been sampled.")];
  const port = (entry) => `${entry.protocol}/${entry.port}`;
  const { sizes, other_side: others } = profile;
  const fact = (name, value) => h("div.fact", h("span", name), h("span", value));
  return h("div.profile",
    entrances,
    shareList("Protocols", profile.protocols, (entry) => entry.protocol),
    shareList("Source ports", profile.src_ports, port),
    shareList("Destination ports", profile.dst_ports, port),
    shareList("TCP flags", profile.tcp_flags, (entry) => entry.flags),
    shareList(by === "src" ? "Heavy destinations" : "Heavy sources", attackers ?? others.prefixes,
      (entry) => [entry.prefix, nameOf(view, entry.prefix)]),
    h("div.shares", h("h3", `In ${plural(profile.packets, "sampled packet")}`),
      fact("Size", sizes.min === sizes.max ? `${sizes.min} B` : `${sizes.min}–${sizes.max} B, mean ${sizes.mean}`),
      fact("Fragments", percent(profile.fragments)),
      fact(by === "src" ? "Destinations" : "Sources", count(others.addresses))));
}

function floodDetails(view, flood, past) {
  const seenBy = (name) => flood.incidents.find(({ detector }) => detector === name);
  const incident = seenBy(ui.seenBy[flood.id]) ?? flood.incidents.find(({ signature }) => signature?.rules.length)
    ?? leadOf(flood);
  const pick = (name) => choose({ seenBy: { ...ui.seenBy, [flood.id]: name } });
  const unlisted = incident.members - incident.prefixes.length;
  const [members, more] = shortened(incident.id, incident.prefixes, 12);
  const ids = [flood.id, ...flood.incidents.map(({ id }) => id)];
  const actions = (view.actions ?? []).filter((action) => ids.includes(action.incident));
  const rules = past ? [] : flood.rules;
  const show = () => {
    if (view.report) seekToPeak(flood);
    choose({ detector: incident.detector, zoom: bitsOf(incident.prefix) });
    document.getElementById("tree")?.scrollIntoView({ block: "center" });
  };
  const { verdict, visibility, peak, refusal } = flood.text;
  return h("div.details",
    h("p", [verdict, peak, !past && visibility, refusal].filter(Boolean).join(" ")),
    rules.length > 0 && h("div", h("h3", "Rules"), rules.map((rule) => ruleRow(view, rule, !view.report))),
    flood.detectors.length > 1 && h("div.tools", h("span.note", "As seen by"),
      tabs("Seen by", flood.detectors, incident.detector, pick)),
    curveView(view, incident, view.width - view.indent),
    signatureView(incident),
    profileView(view, incident),
    incident.members > 1 && h("div", h("h3", plural(incident.members, "prefix", "prefixes")),
      h("div.members", members.map((prefix) => h("code", prefix)), more,
        unlisted > 0 && h("span.note", `and ${count(unlisted)} lighter ones`))),
    actions.length > 0 && h("details", { open: past ? "" : undefined },
      h("summary.link", "What hhhd did"), actionList(view, `did ${flood.id}`, actions)),
    h("p.note", factLine([
      `Detector ${incident.detector}`,
      incident.match !== incident.detector && incident.match,
      `opened ${dated(timeOf(incident.opened_at), view.now)} UTC`,
      incident.estimated && "estimated from samples",
      `incident ${incident.id}`,
      (view.report || !past) && h("button.link", { onclick: show }, "Show in the tree"),
    ])));
}
