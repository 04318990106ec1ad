// One row for each flood. The daemon groups incidents into floods and words what is said of them.

const nameOf = (view, prefix) => view.names[prefix] && [" ", h("span.owner", view.names[prefix])];
const leadOf = (flood) => flood.incidents[0];
const isObserved = (flood) => flood.visibility === "observed";
const hasSubsided = (flood) => isObserved(flood) && flood.pps < flood.peak_pps / 10;
const VERDICT_WEIGHTS = { hostile: 4, unclear: 1, honest: 0.25 };
const VERDICT_MOODS = { hostile: "hostile", honest: "done", unclear: "neutral" };

/** The heaviest first, favouring evident floods, victims over senders, and what still arrives. */
function byUrgency(floods, past) {
  const urgency = (flood) => flood.peak_pps
    * Math.max(VERDICT_WEIGHTS[flood.verdict?.kind ?? "unclear"], flood.label ? 4 : 0)
    * (flood.by === "dst" ? 2 : 1)
    * (!past && (hasSubsided(flood) || flood.visibility === "hidden") ? 0.01 : 1);
  return floods.toSorted((a, b) => urgency(b) - urgency(a));
}

/** Only a flood that is observed has a present rate. Of any other, the peak is what is known. */
function ratesOf(flood, past) {
  const isPeak = past || !isObserved(flood);
  const [first, second] = leadOf(flood).threshold?.unit === "bps" ? ["bps", "pps"] : ["pps", "bps"];
  const show = (unit, peak) => (flood.estimated ? "≈" : "") + rate(flood[peak ? `peak_${unit}` : unit], unit);
  return {
    isPeak,
    main: show(first, isPeak),
    other: show(second, isPeak),
    peak: !isPeak && flood[first] < 0.9 * flood[`peak_${first}`] && `peak ${show(first, true)}`,
  };
}

function badges(flood, past) {
  const rule = !past && gravestRule(flood);
  return [
    flood.label && h("span.label.neutral", flood.label),
    flood.verdict && h("span.label", { class: VERDICT_MOODS[flood.verdict.kind] }, flood.text.verdict_label),
    rule && h("span.label", { class: moodOf(rule) }, rule.text.label),
  ];
}

/** A row of the past gives the peak and the whole duration, and any other row gives the moment. */
function floodRow(view, flood, past) {
  const key = `${past ? "past" : "open"} ${flood.id}`;
  const opened = ui.opened.has(key);
  const began = timeOf(flood.began_at);
  const lasted = duration((flood.ended_at ? timeOf(flood.ended_at) : past ? view.end : view.now) - began);
  const { isPeak, main, other, peak } = ratesOf(flood, past);
  const { members, learning } = leadOf(flood);
  const facts = [
    !past && !isObserved(flood) && h("b", flood.text.visibility_label),
    flood.detectors.join() !== flood.by && flood.detectors.join(", "),
    members > 1 && plural(members, "prefix", "prefixes"),
    past ? `${dated(began, view.now)}, for ${lasted}` : `for ${lasted}`,
    past && (flood.text.end ?? "still going at the end"),
    !past && hasSubsided(flood) && "subsided",
    learning && "while learning",
  ];
  return h("article.flood", { key },
    h("button.summary", { "aria-expanded": opened, onclick: () => toggle(ui.opened, key) },
      h("span.what",
        h("span.name", h("span.side", direction(flood.by)), h("code", flood.prefix),
          nameOf(view, flood.prefix), badges(flood, past)),
        h("span.note", factLine(facts))),
      h("span.rates", h("b", isPeak && !past && h("span.note", "peak "), main),
        h("span.note", peak || flood.text.usual || other))),
    opened && floodDetails(view, flood, past));
}

function floodRows(view, id, floods, few, past) {
  const [shown, more] = shortened(id, floods, few);
  return [h("div.rows", shown.map((flood) => floodRow(view, flood, past))), more];
}

function floodsCard(view) {
  const title = view.report ? "Floods at this moment" : "Floods";
  return card("floods", title, null, floodRows(view, "floods", view.open, 4, false));
}

function historyCard(view) {
  const part = view.past_total > view.past.length
    && `The ${view.report ? "heaviest" : "latest"} ${view.past.length} of ${count(view.past_total)}, at`;
  return card("history", view.report ? "All floods" : "History",
    h("span.note", `${part || "At"} their peaks`), floodRows(view, "history", view.past, 5, true));
}
