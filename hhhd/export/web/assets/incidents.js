// Incidents, open and closed. Those that several detectors raise for one flood share a row.

const sideOf = (view, name) => view.detectors.find((detector) => detector.name === name)?.by;
const hasSubsided = (incident) => incident.pps < incident.peak_pps / 10;
const labelOf = (flood) => flood.find(({ profile }) => profile?.label)?.profile.label;
const nameOf = (view, prefix) => view.names[prefix] && [" ", h("span.owner", view.names[prefix])];

/** Lists of incidents, in the order of `incidents`. `groups` are lists of ids. */
function floodsOf(incidents, groups) {
  const byId = new Map(incidents.map((incident) => [incident.id, incident]));
  const byLead = new Map(groups.map((ids) => [ids[0], ids.map((id) => byId.get(id))]));
  return incidents.map(({ id }) => byLead.get(id)).filter(Boolean);
}

/** The heaviest first, favouring evident floods, victims over senders, and what is still going on. */
function byUrgency(view, floods, past) {
  const urgency = (flood) => flood[0].peak_pps
    * (labelOf(flood) ? 4 : 1)
    * (sideOf(view, flood[0].detector) === "dst" ? 2 : 1)
    * (!past && hasSubsided(flood[0]) ? 0.01 : 1);
  return floods.toSorted((a, b) => urgency(b) - urgency(a));
}

/** The rate in its threshold's unit with what is usual, and then the other rate. */
function ratesOf(incident, past) {
  const values = past ? { pps: incident.peak_pps, bps: incident.peak_bps } : incident;
  const [first, second] = incident.threshold?.unit === "bps" ? ["bps", "pps"] : ["pps", "bps"];
  const about = incident.estimated ? "≈" : "";
  return {
    main: about + rate(values[first], first),
    usual: incident.normal && usually(incident.normal, values[first]),
    other: about + rate(values[second], second),
  };
}

/** `past` rows give the peak and the whole duration; the others give the moment. */
function floodRow(view, flood, past) {
  const [incident] = flood;
  const keys = flood.map(({ id }) => `${past ? "past" : "open"} ${id}`);
  const opened = keys.find((key) => ui.opened.has(key));
  const by = sideOf(view, incident.detector);
  const began = Math.min(...flood.map(({ first_seen: time }) => timeOf(time)));
  const end = incident.time ? timeOf(incident.time) : past ? view.end : view.now;
  const subsided = !past && hasSubsided(incident);
  const { main, usual, other } = ratesOf(incident, past);
  const facts = [
    by && (by !== incident.detector || flood.length > 1) && flood.map(({ detector }) => detector).sort().join(", "),
    incident.members > 1 && plural(incident.members, "prefix", "prefixes"),
    past ? `${dated(began, view.now)}, open for ${duration(end - began)}` : `for ${duration(end - began)}`,
    past && !incident.time && "still open at the end",
    subsided && `subsided from ${rate(incident.peak_pps, "pps")}`,
    incident.learning && "while learning",
  ];
  const response = !past && responseTo(view, flood);
  return h("article.incident", { key: keys.toSorted()[0], class: past ? "past" : subsided && "subsided" },
    h("button.summary", { "aria-expanded": Boolean(opened), onclick: () => toggle(ui.opened, opened ?? keys[0]) },
      h("span.what",
        h("span.name", h("span.side", by ? direction(by) : incident.detector), h("code", incident.prefix),
          nameOf(view, incident.prefix),
          labelOf(flood) && h("span.label", labelOf(flood)),
          response && h("span.label", { class: response.mood }, response.text)),
        h("span.note", factLine(facts))),
      h("span.rates", h("b", main), h("span.note", usual || other))),
    opened && floodDetails(view, flood, by));
}

function floodRows(view, id, floods, few, past) {
  const [shown, more] = shortened(id, floods, few);
  return [h("div.rows", shown.map((flood) => floodRow(view, flood, past))), more];
}

function incidentsCard(view) {
  const title = view.report ? "Incidents at this moment" : "Open incidents";
  return card("incidents", title, null, floodRows(view, "incidents", view.open, 4, false));
}

function historyCard(view) {
  const left = view.history_total > view.history.length
    && `The ${view.report ? "heaviest" : "latest"} ${view.history.length} of ${count(view.history_total)}, at`;
  return card("history", view.report ? "All incidents" : "History",
    h("span.note", `${left || "At"} their peaks`), floodRows(view, "history", view.past, 5, true));
}
