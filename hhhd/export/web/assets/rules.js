// Mitigation: each rule, where it really stands, and what was done.

const MODES = { dry_run: "dry run: nothing is sent", confirm: "a person approves each rule", auto: "automatic" };
const STANDING_LIGHTS = { installed: "", pending: "caution", down: "down", refused: "down" };

function moodOf(rule) {
  if (rule.state === "proposed") return "waiting";
  if (rule.dry_run) return "neutral";
  const states = rule.standings.map(({ state }) => state);
  if (!rule.installed) return states.includes("pending") ? "waiting" : "failed";
  return states.every((state) => state === "installed") ? "done" : "waiting";
}

/** The rule that a flood's row shows: one that needs a person, or else the most drastic. */
function gravestRule({ rules }) {
  const gravity = (rule) => 3 * ["waiting", "failed"].includes(moodOf(rule))
    + ["divert", "blackhole"].indexOf(rule.action);
  return rules.toSorted((a, b) => gravity(b) - gravity(a))[0];
}

function actionList(view, id, actions) {
  const [shown, more] = shortened(id, actions, 3);
  return [h("div.actions", shown.map((action) =>
    [h("time.note", dated(timeOf(action.time), view.now)), h("span", action.text)])), more];
}

/** A brief row leaves the reason and the cost to the card on mitigation. */
function ruleRow(view, rule, isBrief) {
  const commands = Object.entries(rule.commands ?? {}).filter(([, lines]) => lines.length);
  const facts = [
    view.names[rule.prefix],
    `for ${duration(view.now - timeOf(rule.since))}`,
    `expires in ${duration(timeOf(rule.expires) - view.now)}`,
  ];
  return h("div.mitigation", { key: rule.id },
    h("p", h("span.label", { class: moodOf(rule) }, rule.text.state), " ", h("code", rule.summary), " ",
      h("span.note", factLine(facts))),
    !isBrief && h("p.note", rule.text.why),
    h("div.standings", rule.standings.map(({ state }, index) =>
      h("span", { class: STANDING_LIGHTS[state] }, h("i.light"), rule.text.standings[index]))),
    rule.state === "proposed" && !view.report && h("code.filter", `hhhd mitigate approve ${rule.id}`),
    commands.length > 0 && h("details",
      h("summary.link", rule.installed ? "What was sent" : "What would be sent"),
      commands.map(([target, lines]) => [h("h3", target), h("pre.filter", lines.join("\n"))])));
}

function rulesCard(view) {
  const { mode, rules = [], paused = [] } = view.mitigation ?? {};
  if (!rules.length && !paused.length && !view.actions.length) return null;
  const [shown, more] = shortened("rules", rules, 4);
  return card("rules", ["Mitigation", mode && h("small", MODES[mode])], null,
    paused.map(({ prefix, until }) => h("p.warning",
      `New rules in ${prefix} wait for approval until ${dated(timeOf(until), view.now)} UTC.`)),
    h("div.rows", shown.map((rule) => ruleRow(view, rule))), more,
    view.actions.length > 0 && h("details.log",
      h("summary.link", "Latest actions"), actionList(view, "actions", view.actions)));
}
