// The charts of the last minutes. A red band marks the time in which rounds were aborted.

import { byId, percent, protocolOf, scaled, sourceOf, svg } from "./dom.js";

const SHORTEST_SPAN = 30;
const KAPPA_TONES = { improved: "channel", original: "bad" };

// A round number at or above `value`, whose half is round too.
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= value);
}

// Bounds that follow a growing total, so that it is plain when it stops growing.
function around(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  if (least < most / 4) return [0, ceiling(most)];
  const half = ceiling(Math.max(0.7 * (most - least), most / 500, 1000));
  const bottom = Math.floor(least / (half / 2)) * (half / 2);
  return [bottom, bottom + 2 * half];
}

function abortedSpans(view) {
  const spans = [];
  let open = null;
  for (const { time, outcome, protocol } of view.history) {
    if (outcome === "aborted" && !open) spans.push((open = [time, view.now]));
    // Without a protocol, Alice is not running.
    if ((!protocol || (outcome && outcome !== "aborted")) && open) [open[1], open] = [time, null];
  }
  return spans;
}

// Each round's threshold holds until the next sample, which may have none.
function thresholdRuns(view) {
  const sampled = view.history.filter((s) => s.qber != null);
  const runs = [[]];
  for (const [index, { time, threshold, reason }] of sampled.entries()) {
    // After the decoys' verdict, no error rate would have left key.
    if (threshold == null || reason === "decoy_check") runs.push([]);
    else runs.at(-1).push([time, threshold], [sampled[index + 1]?.time ?? view.now, threshold]);
  }
  return runs.filter((run) => run.length);
}

// A line for each stretch in which one protocol ran and answered, since each has its own key.
function runsOf(view, field) {
  const runs = [];
  for (const [index, sample] of view.history.entries()) {
    if (sample[field] == null) continue;
    const before = view.history[index - 1];
    if (before?.[field] == null || before.protocol !== sample.protocol) runs.push({ protocol: sample.protocol, points: [] });
    runs.at(-1).points.push([sample.time, sample[field]]);
  }
  return runs;
}

function plot(id, view, { series, format, least = 1, zoom = false }) {
  const figure = byId(id);
  if (figure.hidden) return;
  const canvas = figure.querySelector("svg");
  const { width, height } = canvas.getBoundingClientRect();
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const [left, right, top, bottom] = [3.4 * rem, width - 0.3 * rem, 0.6 * rem, height - 1.4 * rem];
  figure.classList.toggle("unbounded", !series[0]?.points.length);
  const values = series.flatMap(({ points }) => points.map(([, value]) => value));
  const [low, high] = zoom && values.length ? around(values) : [0, ceiling(1.05 * Math.max(least, ...values))];
  const age = view.now - (view.history[0]?.time ?? view.now);
  const span = Math.min(view.history_seconds, Math.max(SHORTEST_SPAN, age));
  const x = (time) => Math.max(left, right - ((view.now - time) / span) * (right - left));
  const y = (value) => bottom - (Math.max(0, value - low) / (high - low)) * (bottom - top);

  const shapes = abortedSpans(view).map(([from, to]) =>
    svg("rect", { class: "band", x: x(from), y: top, width: x(to) - x(from), height: bottom - top }),
  );
  for (const level of [low, (low + high) / 2, high]) {
    shapes.push(
      svg("line", { class: "grid", x1: left, x2: right, y1: y(level), y2: y(level) }),
      svg("text", { x: left - 0.3 * rem, y: y(level) + 0.28 * rem, "text-anchor": "end" }, format(level)),
    );
  }
  shapes.push(
    svg("text", { x: left, y: height - 0.25 * rem }, `${Math.round(span)} s ago`),
    svg("text", { x: right, y: height - 0.25 * rem, "text-anchor": "end" }, "now"),
  );
  for (const { points, tone, look } of series.filter(({ points }) => points.length)) {
    const places = points.map(([time, value]) => [x(time), y(value)]);
    if (look === "dots") {
      shapes.push(...places.map(([cx, cy]) => svg("circle", { class: `dot ${tone}`, cx, cy, r: 0.17 * rem })));
      continue;
    }
    if (look === "filled") {
      const outline = [[places[0][0], bottom], ...places, [places.at(-1)[0], bottom]];
      shapes.push(svg("polygon", { class: `area ${tone}`, points: outline.join(" ") }));
    }
    shapes.push(svg("polyline", { class: `trace ${tone}`, points: places.join(" ") }));
  }
  canvas.replaceChildren(...shapes);
  const [title, value] = figure.querySelector("figcaption").children;
  canvas.ariaLabel = `${title.textContent} over the last ${Math.round(span)} seconds, now ${value.textContent}`;
}

export function showCharts(view) {
  const of = (field, wanted = () => true) =>
    view.history.filter((s) => s[field] != null && wanted(s)).map((s) => [s.time, s[field]]);
  const dots = (field, alarm) => [
    { points: of(field, (s) => s.reason !== alarm), tone: "good", look: "dots" },
    { points: of(field, (s) => s.reason === alarm), tone: "bad", look: "dots" },
  ];
  const level = (value) => [[-Infinity, value], [view.now, value]];
  const lines = (field, style) => runsOf(view, field).map(({ points }) => ({ points, ...style }));
  const kappa = runsOf(view, "kappa_bits").filter(({ protocol }) => protocol in KAPPA_TONES);
  byId("chart-decoys").hidden = sourceOf(view) !== "decoy";
  byId("chart-kappa").hidden = !(protocolOf(view) in KAPPA_TONES);
  for (const name in KAPPA_TONES) {
    byId(`kappa-${name}`).hidden = !kappa.some(({ protocol }) => protocol === name);
  }
  // Unverified key fills no pool.
  byId("chart-unequal").hidden = !view.comparison;
  byId("chart-pools").hidden = Boolean(view.comparison);
  const capacity = view.pool_capacity_bits;
  // A pool far below its capacity would be a flat line beside it.
  const isNear = capacity && view.alice?.pool_bits > capacity / 3;

  plot("chart-qber", view, {
    format: percent,
    least: 0.05,
    series: [...thresholdRuns(view).map((points) => ({ points, tone: "limit" })), ...dots("qber", "too_many_errors")],
  });
  plot("chart-decoys", view, {
    format: percent,
    series: [{ points: level(1), tone: "limit" }, ...dots("decoy_yield", "decoy_check")],
  });
  plot("chart-unequal", view, {
    format: percent,
    least: 0.01,
    series: [
      { points: of("unequal_share", (s) => !s.unequal_share), tone: "good", look: "dots" },
      { points: of("unequal_share", (s) => s.unequal_share), tone: "bad", look: "dots" },
    ],
  });
  plot("chart-kappa", view, {
    format: scaled,
    least: 10,
    series: kappa.map(({ protocol, points }) => ({ points, tone: KAPPA_TONES[protocol] })),
  });
  plot("chart-rate", view, {
    format: scaled,
    least: 1000,
    series: lines("key_rate", { tone: "good", look: "filled" }),
  });
  plot("chart-pools", view, {
    format: scaled,
    least: 1000,
    series: [
      { points: isNear ? level(capacity) : [], tone: "limit" },
      ...lines("alice_pool_bits", { tone: "alice", look: "filled" }),
      ...lines("bob_pool_bits", { tone: "bob" }),
      { points: of("alice_pool_bits", (s) => s.was_used_up), tone: "channel", look: "dots" },
    ],
  });
  plot("chart-spent", view, {
    format: (bits) => scaled(bits, "", 4),
    least: 1000,
    zoom: true,
    series: lines("spent_bits", { tone: "channel" }).slice(-1),
  });
}
