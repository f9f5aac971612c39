// Shows /overview.json, once a second. Whatever comes from the node is set as text, never as markup.
"use strict";

const SECONDS = 120;
const byId = (id) => document.getElementById(id);

function element(name, text = "", className = "") {
  return Object.assign(document.createElement(name), { textContent: text, className });
}

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => node.setAttribute(key, value));
  node.textContent = text;
  return node;
}

const count = (number) => number.toLocaleString("en");
const micros = (us) => `${Number((us / 1000).toPrecision(2))} ms`;

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(ms) {
  const seconds = Math.round(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// Each cell is its text, or its text and class. A table that has not changed keeps its selection.
function fill(id, rows, whenEmpty) {
  const body = byId(id);
  const shown = JSON.stringify(rows);
  if (body.shown === shown) return;
  body.shown = shown;
  body.replaceChildren(...(rows.length ? rows : [[[whenEmpty, "quiet"]]]).map((cells) => {
    const row = element("tr");
    row.append(...cells.map((cell) => element("td", ...[cell].flat())));
    if (!rows.length) row.firstChild.colSpan = 4;
    return row;
  }));
}

// `series` maps each line's name to its field in the samples.
function chart(id, samples, series, print) {
  const [width, height, left, top, bottom] = [520, 170, 58, 8, 150];
  const recent = samples.filter((sample) => sample.ago <= SECONDS);
  const highest = Math.max(2, ...recent.flatMap((sample) => Object.values(series).map((field) => sample[field] ?? 0)));
  const unit = 10 ** Math.floor(Math.log10(highest));
  const ceiling = [1, 2, 4, 6, 8, 10].map((step) => step * unit).find((round) => round >= highest);
  const x = (ago) => width - 4 - (ago / SECONDS) * (width - 4 - left);
  const y = (value) => bottom - (value / ceiling) * (bottom - top);

  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${id} over two minutes` });
  for (const value of [0, ceiling / 2, ceiling]) {
    svg.append(shape("line", { x1: left, x2: width, y1: y(value), y2: y(value) }));
    svg.append(shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, print(value)));
  }
  for (const [ago, label, anchor] of [[SECONDS, "2 min ago", "start"], [SECONDS / 2, "1 min ago", "middle"], [0, "now", "end"]]) {
    svg.append(shape("text", { x: x(ago), y: height - 4, "text-anchor": anchor }, label));
  }
  const legend = element("p", "", "legend");
  Object.entries(series).forEach(([name, field], index) => {
    // A second with no calls has no latency, and breaks the line.
    const steps = recent.map((sample, at) => {
      if (sample[field] === null) return "";
      const point = `${x(sample.ago).toFixed(1)},${y(sample[field]).toFixed(1)}`;
      return at > 0 && recent[at - 1][field] !== null ? `L${point}` : `M${point}h0`;
    });
    svg.append(shape("path", { d: steps.join(""), class: `series-${index}` }));
    const last = recent.at(-1)?.[field] ?? null;
    legend.append(element("span", `● ${name} ${last === null ? "–" : print(last)}`, `series-${index}`));
  });
  byId(id).replaceChildren(legend, svg);
}

function watermark({ watermark_time: time, watermark_age_ms: age, history_ms: history, holders, feeds, nodes }) {
  if (time === null) return "It has not moved yet.";
  const where = `Reads can go back ${duration(age)}, to ${time}.`;
  if (age <= history + 3000) return `${where} Only the history setting of ${duration(history)} holds it back.`;
  const feed = feeds.find((feed) => !feed.expired && feed.lag_ms >= age - 3000);
  const cause = feed ? `feed ${feed.name}`
    : holders[0]?.snapshot_age_ms > history ? `${holders[0].kind} ${holders[0].id}`
    : nodes.some((node) => node.role === "unreachable") ? "a node that does not answer" : "a recent restart, election or reader";
  return `${where} That is more than the history setting of ${duration(history)}: ${cause} holds it back.`;
}

function verdict(health, summary, problems) {
  document.title = `Neap: ${health}`;
  document.body.classList.toggle("stale", health === "unknown");
  byId("verdict").dataset.health = health;
  byId("health").textContent = health;
  byId("summary").textContent = summary;
  byId("problems").replaceChildren(...problems.map((problem) => element("li", problem)));
}

function show(overview) {
  const { nodes, leader, holders, seconds } = overview;
  const up = nodes.filter((node) => node.role !== "unreachable").length;
  const lead = leader === null ? "no leader has a quorum" : `node ${leader} leads`;
  verdict(overview.health, `${up} of ${nodes.length} nodes are up, and ${lead}.`, overview.problems);
  byId("source").textContent = `cluster ${overview.cluster_id}, seen from node ${overview.node_id}`;
  byId("watermark").textContent = watermark(overview);

  const figure = (value, print) => [value === undefined ? "–" : print(value), "number"];
  fill("nodes", nodes.map((node) => [
    node.id, node.sick ? [`${node.role}, sick`, "unreachable"] : [node.role, node.role], node.address, node.software ?? "–", figure(node.lag_entries, count),
    figure(node.keys, count), figure(node.disk_bytes, size), figure(node.clock_skew_ms, (ms) => `${ms} ms`),
  ]), "This node has yet to learn the members.");
  fill("holders", holders.map((open) => [
    open.kind, open.id, `${open.token} ${open.address}`.trim(), figure(open.snapshot_age_ms, duration),
  ]), "No snapshot is held.");
  fill("feeds", overview.feeds.map((feed) => [
    feed.name, feed.expired ? ["expired", "unreachable"] : "live", figure(feed.lag_ms, duration), figure(feed.keep_ms, duration),
  ]), "There is no feed.");
  fill("callers", overview.callers.map((caller) => [
    caller.name, figure(caller.calls, count), figure(caller.bytes, size), figure(caller.conflicts, count),
    figure(caller.mean_wait_us, micros), figure(caller.held_bytes, size),
  ]), "No one has called.");
  fill("hot-keys", overview.hot_keys.map((hot) => [[hot.key, "key"], figure(hot.conflicts, count)]), "None that you may read.");
  chart("throughput", seconds, { reads: "reads", writes: "writes", conflicts: "conflicts" }, count);
  chart("latency", seconds, { "read p99": "read_p99_us", "write p50": "write_p50_us", "write p99": "write_p99_us" }, micros);
}

async function refresh() {
  try {
    // Built from the origin, because fetch refuses an address that has a password in it.
    const address = new URL("overview.json", location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.timeout(30000) });
    if (!response.ok) throw new Error(await response.text());
    show(await response.json());
  } catch (error) {
    verdict("unknown", "This node does not answer. What is below is out of date.", [error.message]);
  }
  setTimeout(refresh, 1000);
}

refresh();
