// Total traffic over time, with the floods marked beneath it.

const CHART = { height: 104, top: 18, strip: 5, labels: 22 };
const TICKS = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1e3, 2e3, 5e3, 1e4, 15e3, 3e4, 6e4, 12e4, 3e5,
  6e5, 18e5, 36e5, 108e5, 216e5, 432e5];
const DAY = 864e5;

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value) * power;
}

/** One run of steps for each stretch without an outage. */
function trace(points, x, y, column) {
  const runs = [];
  points.forEach((point, index) => {
    if (!index || x(point[0]) - x(points[index - 1][1]) > 1) runs.push([]);
    const [left, right, height] = [x(point[0]), x(point[1]), y(point[column])];
    const inset = Math.min((right - left) / 2, 3);
    if (!runs.at(-1).length) runs.at(-1).push([left, height]);
    runs.at(-1).push([left + inset, height], [right - inset, height]);
  });
  const line = (run) => `M${run.map((pair) => pair.map((n) => n.toFixed(1))).join("L")}`;
  return {
    line: runs.map(line).join(""),
    area: runs.map((run) => `${line(run)}V${y(0)}H${run[0][0].toFixed(1)}Z`).join(""),
  };
}

function timeTicks(from, to, x, width) {
  const least = (to - from) / Math.max(width / 130, 2);
  const step = TICKS.find((tick) => tick >= least) ?? DAY * Math.ceil(least / DAY);
  const ticks = [];
  for (let time = Math.ceil(from / step) * step; time <= to; time += step) ticks.push(time);
  return ticks.filter((time) => x(time) > 36 && x(time) < width - 36).map((time) =>
    h("text.axis.middle", { x: x(time), y: CHART.height + CHART.strip + 19 },
      step >= DAY ? day(time) : clock(time, step < 1000)));
}

function timelineCard(view, detector, width) {
  const points = view.timelines[detector.name] ?? [];
  const tools = tabs("Unit", ["pps", "bps"], ui.unit, (unit) => choose({ unit }));
  const title = ["Traffic", detector.match && h("small", detector.match)];
  if (!points.length) return card("traffic", title, tools, h("p.empty", "Nothing counted yet."));

  const to = points.at(-1)[1];
  const from = view.report ? points[0][0] : Math.min(points[0][0], to - 60e3);
  const column = ui.unit === "pps" ? 2 : 3;
  const ceiling = roundUp(Math.max(...points.map((point) => point[column])) || 1);
  const x = (time) => clamp((time - from) / (to - from || 1), 0, 1) * width;
  const y = (value) => CHART.height - (value / ceiling) * (CHART.height - CHART.top);
  const { line, area } = trace(points, x, y, column);
  const marks = [...view.past, ...(view.report ? [] : view.open)]
    .map((flood) => [timeOf(flood.began_at), flood.ended_at ? timeOf(flood.ended_at) : to])
    .filter(([, end]) => end > from);
  const seek = (event) => event.buttons && seekTo(from + (event.offsetX / width) * (to - from));

  return card("traffic", title, tools,
    h("svg.chart", {
      width, height: CHART.height + CHART.strip + CHART.labels, role: "img",
      "aria-label": `Traffic over ${duration(to - from)}`, class: view.report && "seekable",
      onpointerdown: view.report && seek, onpointermove: view.report && seek,
    },
    h("line.rule", { x2: width, y1: CHART.top, y2: CHART.top }),
    h("text.axis", { y: CHART.top - 6 }, rate(ceiling, ui.unit)),
    h("path.area", { d: area }),
    h("path.line", { d: line }),
    h("line.rule", { x2: width, y1: CHART.height, y2: CHART.height }),
    h("g", marks.map(([start, end]) => h("rect.mark", {
      x: Math.min(x(start), width - 2), width: Math.max(x(end) - x(start), 2),
      y: CHART.height + 2, height: CHART.strip - 1,
    }))),
    h("g", timeTicks(from, to, x, width)),
    view.report && h("line.cursor", { x1: x(view.now), x2: x(view.now), y1: CHART.top, y2: CHART.height + 7 })),
    view.report && player(view));
}

function player(view) {
  const { moments } = view.report;
  const fine = timeOf(moments.at(-1).time) - timeOf(moments[0].time) < 60e3;
  return h("div.player",
    h("button.plain", { onclick: playOrPause }, ui.playing ? "Pause" : "Play"),
    h("input", {
      type: "range", "aria-label": "Moment", min: 0, max: moments.length - 1, value: ui.moment,
      oninput: (event) => choose({ moment: Number(event.target.value) }),
    }),
    h("time", clock(view.now, fine)));
}
