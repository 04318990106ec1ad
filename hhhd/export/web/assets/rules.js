// Mitigation: the rules that stand, and what was done.

const MODES = { dry_run: "dry run: nothing is sent", confirm: "a person approves each rule", auto: "automatic" };
const EFFECTS = { blackhole: "Blackholed", discard: "Filtered", rate_limit: "Rate-limited" };

/** What a rule does now. One that no router or firewall can have taken does nothing. */
function effectOf(view, rule) {
  if (rule.state === "proposed") return { text: "Awaits approval", mood: "waiting" };
  if (rule.dry_run) return { text: `Would be ${EFFECTS[rule.action].toLowerCase()}`, mood: "neutral" };
  if (!view.mitigation.targets.some(({ up }) => up)) return { text: "Not delivered", mood: "waiting" };
  return { text: EFFECTS[rule.action], mood: "done" };
}

function responseTo(view, flood) {
  const rules = (view.mitigation?.rules ?? []).filter((rule) => flood.some(({ id }) => id === rule.incident));
  const gravest = rules.find(({ action }) => action === "blackhole") ?? rules[0];
  return gravest && effectOf(view, gravest);
}

function actionList(view, id, actions) {
  const [shown, more] = shortened(id, actions, 3);
  return [h("div.actions", shown.map((action) =>
    [h("time.note", dated(timeOf(action.time), view.now)), h("span", action.text)])), more];
}

function ruleRow(view, rule) {
  const { text, mood } = effectOf(view, rule);
  const commands = Object.entries(rule.commands ?? {}).filter(([, lines]) => lines.length);
  const facts = [
    view.names[rule.prefix],
    rule.coverage !== null && `takes ${percent(rule.coverage)} of the flood`
      + (rule.collateral === null ? "" : ` and ${percent(rule.collateral)} of the usual traffic`),
    !rule.incident && "added by hand",
    `for ${duration(view.now - timeOf(rule.since))}`,
    `expires in ${duration(timeOf(rule.expires) - view.now)}`,
  ];
  return h("div.measure", { key: rule.id },
    h("span.label", { class: mood }, text),
    h("div", h("code", rule.summary), h("p.note", facts.filter(Boolean).join(" · ")),
      rule.state === "proposed" && h("code.filter", `hhhd mitigate approve ${rule.id}`),
      commands.length > 0 && h("details",
        h("summary.link", rule.dry_run || rule.state === "proposed" ? "What would be sent" : "What was sent"),
        commands.map(([target, lines]) => [h("h3", target), h("pre.filter", lines.join("\n"))]))));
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
