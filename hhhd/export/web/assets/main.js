// Puts the views together, and feeds them: from the daemon, or from a report's own moments.

const POLL = { every: 400, retry: 2000, timeout: 10000 };
const PLAY_STEP = 350;
const NARROWEST = 200;

const page = document.getElementById("page");
const report = JSON.parse(document.getElementById("report").textContent);
const feed = { latest: null, lost: false };

function currentView() {
  const view = report ? { ...report, ...report.moments[ui.moment ?? 0], report } : feed.latest;
  if (!view) return null;
  const length = (name) => parseFloat(getComputedStyle(page).getPropertyValue(name));
  return {
    ...view,
    now: timeOf(view.time),
    end: report && timeOf(report.moments.at(-1).time),
    open: byUrgency(view.floods, false),
    past: report ? byUrgency(view.past, true) : view.past,
    width: Math.max(page.clientWidth - 2 * (length("--inset") + 1), NARROWEST),
    indent: length("--indent"),
  };
}

/** An input that was too short for a verdict has an exact answer, and no rates worth drawing. */
const isExactOnly = (view) => view.report && !view.past_total && view.hitters.length > 0;

function headline(view, flood) {
  if (flood) {
    const { isPeak, main, other, peak } = ratesOf(flood, view.report);
    const others = (view.report ? view.past_total : view.open.length) - 1;
    const isUnobserved = !view.report && !isObserved(flood);
    return [isUnobserved || flood.verdict?.kind === "honest" ? "caution" : "alarm",
      [`${flood.label ?? "Heavy traffic"} ${direction(flood.by)} `, h("code", flood.prefix), nameOf(view, flood.prefix)],
      [isUnobserved && flood.text.visibility_label, `${isPeak ? "Peak " : ""}${main}`, other,
        !isUnobserved && (peak || flood.text.usual), flood.text.verdict_label,
        !view.report && gravestRule(flood)?.text.label, others > 0 && plural(others, "other flood")]];
  }
  if (isExactOnly(view)) return ["idle", "The heaviest prefixes", [plural(view.summary.packets, "packet")]];
  if (view.report) return ["calm", "No flood", [plural(view.summary.packets, "packet")]];
  const { role, leader } = view.cluster ?? {};
  if (role === "standby") return ["idle", "Standing by", [leader ? `${leader} leads.` : "No detector leads."]];
  if (role === "sensor") return ["idle", "Sensor", ["It counts for a detector elsewhere, which has the incidents."]];
  const inForce = view.mitigation?.rules.filter(({ installed }) => installed).length;
  if (inForce) return ["idle", `${plural(inForce, "rule")} in force`, ["No flood is open."]];
  if (!view.ready || !view.detectors.length) return ["idle", "Not counting", ["No source is up."]];
  const { pps, bps } = view.detectors.reduce((a, b) => (b.pps > a.pps ? b : a));
  if (!pps) return ["idle", "Waiting for traffic", ["No packet has been counted lately."]];
  return ["calm", "All quiet", [rate(pps, "pps"), rate(bps, "bps"), "no flood is open"]];
}

function masthead(view) {
  const [first, ...others] = view?.inputs ?? [];
  const subject = view?.instance ?? (first && first + (others.length ? ` and ${others.length} more` : ""));
  const state = report ? `Report · ${day(view.now)}` : feed.lost ? "No connection" : "Live";
  return h("header.masthead",
    h("b", "hhhd"), h("span.subject", subject),
    h("span.state", { class: feed.lost ? "down" : undefined, role: "status" }, !report && h("i.light"), state),
    !report && view && h("time", `${clock(view.now)} UTC`));
}

function learningNotice(view) {
  const learners = view.detectors.filter((detector) => detector.learning_seconds_left > 0);
  const left = Math.max(...learners.map((detector) => detector.learning_seconds_left));
  const which = learners.length < view.detectors.length && ` for ${learners.map(({ name }) => name).join(", ")}`;
  return !view.report && learners.length > 0 && h("p.notice",
    "Learning what is usual", which, `: ${duration(1000 * left)} left. `,
    "Until then alerts are marked, and nothing acts on them.");
}

/** Messages link to a flood by its id, or by that of one of its incidents. */
function followLink(view) {
  const id = location.hash.slice(1);
  if (!id || id === ui.linked) return;
  ui.linked = id;
  for (const [list, state, floods] of [["floods", "open", view.open], ["history", "past", view.past]]) {
    const place = floods.findIndex((flood) => [flood, ...flood.incidents].some((each) => each.id === id));
    if (place < 0) continue;
    ui.opened.add(`${state} ${floods[place].id}`);
    if (place > 3) ui.expanded.add(list);
    queueMicrotask(() => page.querySelector(`#${list} .rows`).children[place].scrollIntoView({ block: "nearest" }));
    return;
  }
}

function body(view) {
  followLink(view);
  const [flood] = view.report ? view.past : view.open;
  const named = (name) => view.detectors.find((detector) => detector.name === name);
  const breadth = ({ by, match }) => (by === "dst") + 2 * !match;
  const detector = named(ui.detector) ?? named(flood && leadOf(flood).detector)
    ?? view.detectors.toSorted((a, b) => breadth(b) - breadth(a))[0];
  const [mood, title, facts] = headline(view, flood);
  const warnings = [...(view.notes ?? []), ...problemsOf(view).slice(0, 5)];
  if (feed.lost) warnings.unshift(`The daemon does not answer. This is how it was at ${clock(view.now)}.`);
  document.title = view.report ? `hhhd report: ${view.inputs[0] ?? ""}`
    : `${view.open.length ? `(${view.open.length}) ` : ""}hhhd on ${view.instance}`;

  return h("main", { class: feed.lost && "stale" },
    h("div.headline", { class: mood }, h("h1", title), h("p", factLine(facts))),
    h("div.warnings", warnings.map((text) => h("p.warning", text)), learningNotice(view)),
    cards(view, detector));
}

function cards(view, detector) {
  if (isExactOnly(view)) return [totalsCard(view), inputCard(view)];
  const now = view.open.length > 0;
  const traffic = detector && timelineCard(view, detector, view.width);
  const tree = detector && treeCard(view, detector, view.width);
  if (view.report) {
    return [view.past_total > 0 && historyCard(view), traffic, tree, now && floodsCard(view),
      prefixesCard(view), totalsCard(view), inputCard(view)];
  }
  // Empty cards would only repeat the headline, and push away the health that explains it.
  const counted = Object.values(view.timelines).flat().some(([, , pps]) => pps)
    || view.detectors.some(({ pps }) => pps);
  const heavy = view.detectors.some(({ hitters }) => hitters.length);
  return [now && floodsCard(view), rulesCard(view), counted && [tree, traffic], heavy && prefixesCard(view),
    view.past_total > 0 && historyCard(view), healthCard(view)];
}

function render() {
  const view = currentView();
  const waiting = h("p.empty", feed.lost ? "The daemon does not answer." : "Connecting…");
  patch(page, [masthead(view), view ? body(view) : waiting]);
}

/** Sends one request at a time, and none while the tab is hidden. */
async function poll() {
  if (!document.hidden) {
    try {
      const reply = await fetch("api/v1/view", { signal: AbortSignal.timeout(POLL.timeout) });
      if (reply.ok) feed.latest = await reply.json();
      feed.lost = !reply.ok;
    } catch {
      feed.lost = true;
    }
  }
  setTimeout(poll, feed.lost ? POLL.retry : POLL.every);
  if (!document.hidden) render();
}

function seek(merit) {
  const merits = report.moments.map(merit);
  choose({ moment: merits.lastIndexOf(Math.max(...merits)) });
}

function seekTo(time) {
  seek((moment) => -Math.abs(timeOf(moment.time) - time));
}

function seekToPeak(flood) {
  const distance = (moment) => Math.abs(timeOf(moment.time) - timeOf(flood.began_at));
  seek((moment) => {
    const then = moment.floods.find(({ id }) => id === flood.id);
    return then ? then.pps : -distance(moment);
  });
}

function playOrPause() {
  const last = report.moments.length - 1;
  const step = () => (ui.moment < last ? choose({ moment: ui.moment + 1 }) : playOrPause());
  clearInterval(ui.playing);
  choose(ui.playing
    ? { playing: undefined }
    : { playing: setInterval(step, PLAY_STEP), moment: ui.moment < last ? ui.moment : 0 });
}

addEventListener("resize", render);
if (report) {
  const worst = currentView().past[0];
  if (worst) {
    ui.opened.add(`past ${worst.id}`);
    seekToPeak(worst);
  } else {
    choose({ moment: report.moments.length - 1 });
  }
} else {
  render();
  poll();
}
