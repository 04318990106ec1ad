// Tables of detected prefixes.

/** A logarithmic bar from a quarter of the threshold to 128 times it, with a tick at one and a band
 * behind what is usual. */
function gauge(load, usual) {
  const along = (multiple) => clamp((Math.log2(multiple) + 2) / 9, 0, 1);
  return h("span.load", { class: load <= 1 && "under" },
    h("span.gauge", { style: `--load: ${along(load)}; --tick: ${along(1)}; --usual-part: ${along(usual)}` }),
    h("span", `${load >= 10 ? Math.round(load) : load.toFixed(1)}×`));
}

function prefixCell(view, name, prefix) {
  const by = view.detectors.find((detector) => detector.name === name)?.by;
  return h("div.prefix", h("span.side", direction(by)), h("code", prefix),
    h("span.note", [view.names[prefix], by !== name && name].filter(Boolean).join(" · ")));
}

/** An address finds the prefixes around it; anything else is matched as text. */
function matches(prefix, search) {
  const whole = /^(\d{1,3}\.){3}\d{1,3}$|^[\da-f]*(:[\da-f]*){2,7}$/.test(search);
  return prefix.includes(search) || (whole && bitsOf(`${search}/128`).startsWith(bitsOf(prefix)));
}

function prefixesCard(view) {
  const all = view.detectors.flatMap((detector) => detector.hitters.map(
    ([prefix, pps, bps, load, threshold, since, estimated, normal]) =>
      ({ detector, prefix, pps, bps, load, threshold, since, normal, about: estimated ? "≈" : "" })));
  const search = ui.search.trim().toLowerCase();
  const found = all
    .filter(({ prefix }) => matches(prefix, search) || view.names[prefix]?.toLowerCase().includes(search))
    .sort((a, b) => b.load - a.load);
  const learned = all.some(({ normal }) => normal !== null);
  const [shown, more] = shortened("prefixes", found, 8);
  const withheld = sum(view.detectors.map((detector) => detector.withheld));
  const finder = (all.length > 10 || search) && h("input", {
    type: "search", placeholder: "Find an address or a name", "aria-label": "Find an address",
    value: ui.search, oninput: (event) => choose({ search: event.target.value }),
  });
  return card("prefixes", ["Heavy prefixes", all.length > 0 && h("small", count(all.length))], finder,
    shown.length > 0 && table(
      ["Prefix", "Of its threshold.bar", "Packets.number", "Bits.number.wide",
        ...(learned ? ["Usually under.number.wide"] : []), "Threshold.number.wide", "Since.number.wide"],
      shown.map((row) => [
        prefixCell(view, row.detector.name, row.prefix), gauge(row.load, row.normal / row.threshold || 0),
        row.about + rate(row.pps, "pps"), row.about + rate(row.bps, "bps"),
        ...(learned ? [row.normal === null ? "" : rate(roundedUp(row.normal), row.detector.threshold.unit)] : []),
        rate(row.threshold, row.detector.threshold.unit), dated(row.since, view.now)])),
    more,
    !shown.length && h("p.empty", all.length ? "No prefix matches." : "No prefix is over its threshold."),
    withheld > 0 && h("p.warning", `max_active is reached: ${plural(withheld, "more is", "more are")} heavy.`));
}

function totalsCard(view) {
  const { hitters, hitters_total: total, summary } = view.report;
  const [shown, more] = shortened("totals", hitters, 8);
  const note = total > hitters.length && `The heaviest ${count(hitters.length)} of ${count(total)}`;
  return hitters.length > 0 && card("totals", "Over the whole input", h("span.note", note),
    table(["Prefix", "Share.number", "Packets.number", "Its own.number.wide", "Bytes.number.wide"],
      shown.map((hitter) => [
        prefixCell(view, hitter.detector, hitter.prefix),
        percent(hitter.packets / (summary.ipv4 + summary.ipv6 || 1)), count(hitter.packets),
        count(hitter.residual_packets), rate(hitter.bytes, "B")])),
    more);
}
