// Sources, outputs and the daemon itself.

function byReason(verb, reasons) {
  return Object.entries(reasons ?? {}).filter(([, number]) => number)
    .map(([reason, number]) => `${count(number)} ${verb} (${reason.replaceAll("_", " ")})`);
}

function healthRow(up, name, kind, facts, problem, caution) {
  return h("div.part", { class: up ? caution && "caution" : "down" },
    h("div.title", h("i.light", { role: "img", "aria-label": up ? "up" : "down" }), h("b", name), kind !== name && h("small", kind)),
    (!up || caution) && h("p.warning", up ? caution : problem || "Down"),
    h("p.note", factLine(facts)));
}

/** What needs attention, in a few words each. */
function problemsOf(view) {
  if (view.report) return [];
  const sensors = view.cluster?.sensors ?? [];
  return [
    ...(view.mitigation?.rules ?? []).filter((rule) => moodOf(rule) === "failed")
      .map(({ summary, text }) => `A rule ${text.state}: ${summary}`),
    ...[...view.sources, ...sensors, ...view.outputs].filter(({ up }) => !up).map(({ name }) => `${name} is down`),
    ...sensors.filter(({ skewed }) => skewed).map(({ name }) => `The clock of ${name} is off`),
    ...(view.mitigation?.targets ?? []).filter(({ up }) => !up).map(({ name }) => `Rules cannot reach ${name}`),
    ...view.exporters.filter(({ up }) => !up).map(({ address }) => `${address} is silent`),
    !view.reload.ok && "The last reload failed",
    !view.store.ok && "State is not being saved",
  ].filter(Boolean);
}

/** A file is named without its folders, but keeps the name of its sensor. */
const sourceName = ({ name, method }) => (method === "file" ? name.replace(/(^|\/)\/.*\//, "$1") : name);

function sensorRows({ sensors }) {
  const [shown, more] = shortened("sensors", sensors.toSorted((a, b) => a.up - b.up || b.pps - a.pps), 6);
  const total = sum(sensors.map(({ pps }) => pps));
  return [...shown.map((sensor) => healthRow(sensor.up, sensor.name, sensor.input, [
    total > 0 && `${rate(sensor.pps, "pps")} (${percent(sensor.pps / total)})`,
    `delay ${duration(1000 * sensor.delay_seconds)}`,
    sensor.missed_intervals > 0 && `${plural(sensor.missed_intervals, "interval")} missed`,
    byReason("rejected", sensor.rejected),
  ], sensor.detail, sensor.skewed && `Its clock is ${duration(1000 * Math.abs(sensor.skew_seconds))} off`)),
  ...(more ? [more] : [])];
}

function healthCard(view) {
  const column = (title, rows, none) => h("div", h("h3", title), rows.length ? rows : h("p.note", none));
  const [exporters, more] = shortened("exporters", view.exporters.toSorted((a, b) => a.up - b.up), 4);
  const [sources, moreSources] = shortened("sources", view.sources.toSorted((a, b) => a.up - b.up), 4);
  const { cluster, mitigation } = view;
  const overruns = sum(view.loops.map((loop) => loop.overruns));
  return card("health", "Health", null, h("div.columns",
    column("Sources", [
      ...sources.map((source) => healthRow(source.up, sourceName(source), source.method, [
        plural(source.packets, "packet"), `${count(source.dropped)} dropped`,
        byReason("skipped", source.skipped)], source.detail)),
      ...(moreSources ? [moreSources] : []),
      ...exporters.map((exporter) => healthRow(exporter.up, exporter.address, exporter.protocol, [
        plural(exporter.records, "record"), `sampling 1:${count(exporter.sampling_rate)}`,
        plural(exporter.sequence_gaps, "gap"), byReason("dropped", exporter.dropped),
      ], `Silent for ${duration(1000 * exporter.silent_seconds)}`)),
      ...(more ? [more] : []),
    ], "None."),
    cluster?.role === "leader" && column("Sensors", sensorRows(cluster), "None has joined."),
    column("Outputs", [
      ...view.outputs.map((output) => healthRow(output.up, output.name, output.kind, [
        `${count(output.delivered)} delivered`, `${count(output.queued)} queued`,
        byReason("dropped", output.dropped), byReason("spared", output.spared),
      ], output.detail)),
      ...(mitigation?.targets ?? []).map((target) => healthRow(
        target.up, target.name, target.kind, [plural(target.rules, "rule")], target.detail, target.detail)),
    ], "No broker or hook is configured."),
    column("Daemon", [
      healthRow(view.reload.ok, "hhhd", view.version, [
        `up ${duration(view.now - timeOf(view.started_at))}`, plural(overruns, "overrun"),
      ], `The last reload failed: ${view.reload.detail}`),
      healthRow(view.store.ok, "State", view.store.path ? "on disk" : "in memory", [], view.store.detail),
      cluster && healthRow(cluster.connected, cluster.name, "cluster", [
        cluster.role, cluster.role === "standby" && `${cluster.leader || "nobody"} leads`, cluster.server,
      ], cluster.detail, cluster.detail),
    ]),
    view.detectors.length > 0 && column("Detectors", [
      ...view.detectors.map((detector) => healthRow(true, detector.name, detector.match ?? detector.name, [
        detector.learning_seconds_left > 0 && "learning",
        `${count(detector.counters_in_use)} of ${count(detector.counters)} counters`,
        detector.search === "paper"
          && plural(detector.walks.filter(([, , state]) => state !== "guarding").length, "walk"),
        view.unjudged[detector.name] > 0 && `${plural(view.unjudged[detector.name], "packet")} not judged`])),
    ])));
}

function inputCard({ report: { inputs, summary } }) {
  const [shown, more] = shortened("inputs", inputs, 4);
  return card("input", "Input", null,
    h("div.members", shown.map((name) => h("code", name)), more),
    h("p.note", [plural(summary.packets, "packet"), `${count(summary.ipv4)} IPv4`,
      `${count(summary.ipv6)} IPv6`, rate(summary.bytes, "B"), ...byReason("skipped", summary.skipped),
    ].join(" · ")));
}
