// Polls v1/status and draws it. Every string from the run is set as text, never as markup.
"use strict";

const POLL_MS = 1000;
const INK = "#1c2430", DATA = "#8b94a1", LIGHT = "#5a9bd0", BAD = "#b03a2e";
const byId = (id) => document.getElementById(id);
const known = Number.isFinite;
const titled = (name, unit) => (unit ? `${name} (${unit})` : name);

function brief(value) {
  if (!known(value)) return "–";
  const rounded = Number(value.toPrecision(3)), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e5) ? rounded.toExponential() : String(rounded);
}

function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Round numbers that enclose the values.
function ticks(values, count, leastStep = 0) {
  let low = Math.min(...values), high = Math.max(...values);
  if (!known(low)) [low, high] = [0, 1];
  if (high - low <= 1e-9 * Math.abs(high)) high = low + (leastStep || Math.abs(low) / 10 || 1);
  const rough = Math.max((high - low) / count, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.floor(low / step), last = Math.ceil(high / step);
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

// Each series is {points, colour, name?, dots?, dashed?, wild?}. A wild one may leave the frame.
function chart(series, { width, height, x, y, log = false, rounds = false, from = [], span = [] }) {
  const [left, right, top, bottom] = [50, width - 12, 22, height - (x ? 34 : 6)];
  const lines = series.map((one) => ({
    ...one,
    points: one.points
      .map(([at, value]) => [at, log ? Math.log10(value) : value])
      .filter(([, value]) => known(value)),
  }));
  const framed = lines.filter((one) => !one.wild).flatMap((one) => one.points);
  const xs = ticks([...span, ...framed.map((point) => point[0])], width / 70, rounds ? 1 : 0);
  const ys = ticks([...from, ...framed.map((point) => point[1])], height / 45, log ? 1 : 0);
  const scale = (marks, start, end) => (value) =>
    start + ((end - start) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const across = scale(xs, left, right), up = scale(ys, bottom, top);
  const text = (content, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, content);

  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": y });
  picture.append(text(y, 0, 11, "start"));
  for (const mark of ys) {
    picture.append(
      svg("line", { class: "grid", x1: left, x2: right, y1: up(mark), y2: up(mark) }),
      text(brief(log ? 10 ** mark : mark), left - 6, up(mark) + 4, "end"),
    );
  }
  if (x) {
    picture.append(...xs.map((mark) => text(brief(mark), across(mark), bottom + 16, "middle")));
    picture.append(text(x, (left + right) / 2, height - 3, "middle"));
  }
  for (const { points, colour, name = "", dots, dashed } of lines) {
    const placed = points.map(([at, value]) => [
      across(at).toFixed(1),
      Math.min(Math.max(up(value), top - 6), bottom + 6).toFixed(1),
    ]);
    const look = { fill: "none", stroke: colour, "stroke-dasharray": dashed ? "2 3" : "none" };
    picture.append(svg("polyline", { ...look, points: placed.join(" "), "data-name": name }));
    if (dots) picture.append(...placed.map(([cx, cy]) => svg("circle", { cx, cy, r: dots, fill: colour })));
  }
  return picture;
}

function legend(id, series) {
  byId(id).replaceChildren(...series.map(({ name, colour, dashed }) => {
    const entry = html("span", `${dashed ? "···" : "—"} ${name}`);
    entry.style.color = colour;
    return entry;
  }));
}

function drawHeadline(status) {
  const last = status.rounds.at(-1), lost = status.finished && lastRejected(status);
  const [title, tone] =
    !status.finished ? [last ? `No verdict yet, after round ${last.number}` : "No recording yet", ""]
    : status.outcome === "conclusive" ? [`Conclusive: ${status.winner} wins`, "good"]
    : status.outcome === "none_adequate" ? ["No candidate is adequate", "bad"]
    : lost ? ["The cell is lost", "bad"] : ["Inconclusive", "open"];
  byId("title").textContent = title + (lost && status.outcome !== "inconclusive" ? ". The cell is lost" : "");
  document.title = `${title} · odesim live`;
  byId("headline").className = tone;
  byId("summary").textContent = status.finished ? status.summary : lastErrors(status);
  const health = (lastRejected(status) ?? last)?.health;
  const amount = (value) => `${brief(value)} ${known(value) ? status.unit : ""}`;
  const facts = { Cell: status.cell };
  if (health) Object.assign(facts, { Holding: amount(health.holding), "Noise of one sweep": amount(health.noise) });
  if (last) Object.assign(facts, { Computing: `${brief(last.compute_s)} s`, Recording: `${brief(last.recording_s)} s` });
  byId("facts").replaceChildren(
    ...Object.entries(facts).map(([name, value]) => html("div", html("dt", name), html("dd", value))),
  );
}

// In figures too, since the traces of two good candidates hide each other.
function lastErrors({ rounds, unit }) {
  const last = rounds.at(-1);
  if (!last) return "";
  const amount = (value) => `${brief(value)} ${unit}`.trim();
  const errors = Object.entries(last.prediction_rmse).map(([name, error]) => `${name} ${amount(error)}`);
  const start = last.number === 1 ? ", from the start values" : "";
  return `Prediction errors${start}: ${errors.join(", ")}. The noise of the average is ${amount(last.noise)}.`;
}

// The recording that was left out, if none has followed it.
function lastRejected(status) {
  return status.rejected.findLast((one) => one.number > status.rounds.length);
}

function drawNewest({ newest, colours }) {
  const series = [
    { name: "data", colour: DATA, points: newest.output },
    ...Object.entries(newest.predictions).map(([name, points]) => (
      { name, points, colour: colours[name], wild: true })),
  ];
  byId("newest-title").textContent = `Predictions over ${newest.name}`;
  legend("newest-legend", series);
  // The frame takes in predictions that are near, but a wild one does not flatten the data.
  const levels = newest.output.map((point) => point[1]);
  const low = Math.min(...levels), high = Math.max(...levels);
  const from = Object.values(newest.predictions).flat().map((point) => point[1])
    .filter((value) => known(value) && value > 2 * low - high && value < 2 * high - low);
  byId("newest").replaceChildren(
    chart([{ colour: LIGHT, points: newest.input }], { width: 600, height: 75, y: newest.input_title }),
    chart(series, { width: 600, height: 235, x: "Time (ms)", y: newest.output_title, from }),
  );
}

function drawErrors({ rounds, colours, unit }) {
  const by = (pick) => rounds.map((one) => [one.number, pick(one)]);
  const dots = rounds.length < 30 ? 3 : 1.5;
  const series = [
    ...Object.entries(colours).map(([name, colour]) => (
      { name, colour, dots, points: by((one) => one.prediction_rmse[name]) })),
    { name: "noise", colour: INK, dashed: true, points: by((one) => one.noise) },
  ];
  legend("errors-legend", series);
  byId("errors").replaceChildren(
    chart(series, { width: 400, height: 310, x: "Round", y: titled("RMSE", unit), log: true, rounds: true }),
  );
}

function drawHealth({ rounds, rejected, unit }) {
  const panels = [
    ["holding", titled("Holding current", unit), [0]],
    ["noise", titled("Noise at rest", unit), [0]],
    ["response", "Response, against the first", [0, 1]],
    ["clipped", "Share of samples clipped", [0, 0.1]],
  ];
  const span = [1, ...[...rounds, ...rejected].map((one) => one.number)];
  byId("health").replaceChildren(...panels.map(([key, y, from]) => {
    const points = (one) => [one.number, one.health?.[key]];
    const series = [
      { name: key, colour: INK, dots: 2, points: rounds.map(points) },
      ...rejected.map((one) => ({ name: "left out", colour: BAD, dots: 4, points: [points(one)] })),
    ];
    return chart(series, { width: 240, height: 150, x: "Round", y, rounds: true, from, span });
  }));
}

function draw(status) {
  if (!status.rounds) return;
  drawHeadline(status);
  byId("run").hidden = !status.newest;
  if (!status.newest) return;
  drawNewest(status);
  drawErrors(status);
  drawHealth(status);
  byId("notes").replaceChildren(...status.notes.slice(-5).map((note) => html("li", note)));
}

async function poll(shown = {}) {
  let status = shown, trouble = "";
  try {
    // A fragment never leaves the browser, so the token is in no log.
    const token = location.hash.slice(1);
    const response = await fetch("v1/status", { headers: token ? { Authorization: `Bearer ${token}` } : {} });
    if (response.ok) status = await response.json();
    else trouble = "Add # and the token to this page's address";
  } catch {
    if (!shown.ended) trouble = "No contact with the run";
  }
  byId("activity").textContent = trouble || status.activity;
  byId("activity").className = trouble ? "lost" : "";
  setTimeout(poll, POLL_MS, status);
  if (status.version !== shown.version) draw(status);
}

poll();
