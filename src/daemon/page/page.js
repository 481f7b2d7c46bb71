// The script of the daemon's live page. It polls the HTTP routes and shows either an overview of all streams,
// or the plots and events of the stream that the URL's fragment names (`#stream=NAME`).
//
// Stream names and messages come from senders and are untrusted. They are inserted only as text, never as HTML.

import { plot, formatNumber } from "./plot.js";

// These types describe the daemon's JSON. A time is a number of seconds, or an ISO 8601 string.
/** @typedef {number | string} Time */
/** @typedef {{ statistic: number | null, critical: number | null }} Test */
/** @typedef {{ stream: string, kind: string, raised: boolean, at: string, message: string }} Alarm */
/** @typedef {{ time: Time | null, kind: string, message: string }} StreamEvent */
/**
 * @typedef {{ name: string, health: "ok" | "alarm" | "waiting", time: Time | null, age: number | null,
 *   records: number, rejection_rate: number, variance_factor: number | null, alarms: Alarm[] }} Stream
 */
/**
 * @typedef {{ time: Time, state: Record<string, number | null>, sd: Record<string, number | null>,
 *   overall_test: Test, observations: { rejected: boolean }[], events: StreamEvent[] }} Epoch
 */

const POLL_INTERVAL_MS = 1000;
const REQUEST_TIMEOUT_MS = 10_000;
/** The number of records that one request for history asks for. This is the server's maximum. */
const PAGE_RECORDS = 1000;
/** The number of most recent epochs that are plotted. */
const MAX_EPOCHS = 3000;
/** The number of streams that the overview's table lists. */
const MAX_ROWS = 50;
/** The number of estimates that are plotted until the user asks for all. */
const DEFAULT_PLOTS = 11;
const METRES_PER_DEGREE = 111_195;
/** The sort order of streams by health, most urgent first. */
const HEALTH_ORDER = { alarm: 0, waiting: 1, ok: 2 };

/** The selected stream: its name, its latest epochs, its last record's number, and whether all plots are shown. */
let view = { name: "", epochs: /** @type {Epoch[]} */ ([]), last: 0, plotsAll: false };
/** The items that each list displays, as JSON, by the element's id. @type {Map<string, string>} */
const drawn = new Map();
/** The id of the timeout that starts the next update. */
let timer = 0;
/** Counts the updates, so that one can tell when a later update has superseded it. */
let latestUpdate = 0;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const inputValue = (id) => /** @type {HTMLInputElement} */ (element(id)).value.trim();

/**
 * Creates an HTML element. String children become text nodes.
 * @param {string} tag
 * @param {object} properties
 * @param {...(Node | string)} children
 */
function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** @type {(content: Node | string, className?: string) => HTMLElement} */
const cell = (content, className = "") => make("td", { className }, content);
/** @param {string} name */
const streamUrl = (name) => `#${new URLSearchParams({ stream: name })}`;
/** @param {string} name */
const link = (name) => make("a", { href: streamUrl(name) }, name);
/** Converts a time to seconds. `Date` cannot parse a leap second, so :60 is read as :59. @param {Time} time */
const toSeconds = (time) => (typeof time === "number" ? time : Date.parse(time.replace(/:60(?=[.Z])/, ":59")) / 1000);
/** @param {Time | null} time */
const formatTime = (time) => String(time ?? "").replace("T", " ");

/** Formats an age in seconds, such as "3 min ago". @param {number | null} age */
function formatAge(age) {
  if (age === null) return "never";
  const [size, unit] = age < 120 ? [1, "s"] : age < 7200 ? [60, "min"] : age < 172_800 ? [3600, "h"] : [86_400, "d"];
  return `${Math.round(age / size)} ${unit} ago`;
}

/**
 * Fills an element with one node for each item. If the items are unchanged, the nodes are left alone, so that
 * a text selection or a click is not lost.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => Node} draw
 */
function showList(id, items, draw) {
  const content = JSON.stringify(items);
  if (drawn.get(id) !== content) element(id).replaceChildren(...items.map(draw));
  drawn.set(id, content);
}

/**
 * Sets the header's CSS class and texts. If `shown` is given, only the sections with those ids stay visible.
 * @type {(tone: string, verdict: string, detail: string, shown?: string[]) => void}
 */
function showHeader(tone, verdict, detail, shown) {
  element("head").className = tone;
  if (element("verdict").textContent !== verdict) element("verdict").textContent = verdict;
  element("detail").textContent = detail;
  document.title = `${verdict} · seqadj`;
  if (shown) ["login", "overview", "single", "back", "log"].forEach((id) => (element(id).hidden = !shown.includes(id)));
}

/**
 * Fetches a route's JSON. An error response is thrown with its HTTP status as the `cause`.
 * @param {string} route
 */
async function get(route) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const reply = await fetch(route, { headers, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  if (reply.ok) return route === "healthz" ? null : reply.json();
  // A worker or gateway has no history, because that is stored in the broker.
  if (reply.status === 501) {
    document.querySelectorAll(".past").forEach((note) => (note.textContent = ": see the broker"));
    return { records: null, events: [], alarms: [] };
  }
  const { error } = await reply.json().catch(() => ({ error: `HTTP status ${reply.status}` }));
  throw new Error(error, { cause: reply.status });
}

/** Lists raised and cleared alarms, newest first. @param {Alarm[]} alarms */
function showAlarms(alarms) {
  showList("alarms", alarms.reverse(), ({ at, raised, stream, message }) => {
    const verb = raised ? cell("raised", "alarm") : cell("cleared");
    return make("tr", {}, cell(formatTime(at.replace(/\.\d+/, ""))), verb, cell(link(stream)), cell(message));
  });
}

/** Draws the overview: a tile for every stream, and a table of the most urgent. @param {Stream[]} streams */
function showOverview(streams) {
  const [alarms, waiting] = ["alarm", "waiting"].map((health) => streams.filter((it) => it.health === health).length);
  const count = `${streams.length} stream${streams.length === 1 ? "" : "s"}`;
  const verdict = alarms ? `Alarm in ${alarms} of ${count}` : streams.length ? `No alarm in ${count}` : "No stream yet";
  const detail = `${streams.length - alarms - waiting} ok, ${waiting} waiting for a first observation`;
  showHeader(alarms ? "alarm" : streams.length > waiting ? "ok" : "", verdict, detail, ["overview", "log"]);
  showList("tiles", streams.map(({ name, health }) => [name, health]), ([name, health]) =>
    make("a", { href: streamUrl(name), className: health, title: `${name}: ${health}`, tabIndex: -1 }));

  const found = streams.filter((stream) => stream.name.toLowerCase().includes(inputValue("filter").toLowerCase()));
  found.sort((a, b) => HEALTH_ORDER[a.health] - HEALTH_ORDER[b.health]);
  const shown = found.slice(0, MAX_ROWS);
  showList("streams", shown.map((stream) => stream.name), (name) =>
    make("tr", {}, cell(""), cell(link(name)), cell(""), ...[1, 2, 3].map(() => cell("", "number")), cell("")));
  // The rows are rebuilt only when their order changes. Their cells are updated in place.
  shown.forEach((stream, row) => {
    const [health, , ...cells] = element("streams").children[row].children;
    health.className = health.textContent = stream.health;
    const figures = [`${(100 * stream.rejection_rate).toFixed(1)} %`, stream.variance_factor?.toPrecision(3) ?? ""];
    const texts = [formatTime(stream.time), formatAge(stream.age), ...figures, stream.alarms.map((it) => it.message).join("; ")];
    texts.forEach((text, k) => {
      if (cells[k].textContent !== text) cells[k].textContent = text;
    });
  });
  element("more").textContent = found.length > MAX_ROWS ? `The first ${MAX_ROWS} of ${found.length}, the most urgent first.` : "";
}

/** Plots the selected stream's overall test, and its estimates with bands of ±2 standard deviations. */
function showPlots() {
  // If time has jumped backwards, only the epochs since the last jump are plotted.
  const times = view.epochs.map((epoch) => toSeconds(epoch.time));
  const start = Math.max(times.findLastIndex((time, k) => time < times[k - 1]), 0);
  const epochs = view.epochs.slice(start).map((epoch, k) => ({ ...epoch, x: times[start + k] }));
  const [first, last] = [epochs[0], epochs.at(-1)];
  if (!last) return element("plots").replaceChildren();
  const changes = epochs.filter((epoch) => epoch.events.some((event) => ["slip", "reset"].includes(event.kind)));
  /** @type {import("./plot.js").Timeline} */
  const timeline = { span: [first.x, last.x], labels: [formatTime(first.time), formatTime(last.time)], changes: changes.map((it) => it.x) };
  /** @type {(title: string, value: string, picture: Element) => HTMLElement} */
  const figure = (title, value, picture) => make("figure", {}, make("figcaption", {}, make("b", {}, title), value), picture);

  const tests = epochs.flatMap(({ x, overall_test: { statistic, critical }, observations }) => {
    const isRejected = observations.some((observation) => observation.rejected);
    return statistic === null || !critical ? [] : [{ x, y: statistic / critical, spread: 0, isRejected }];
  });
  const [names, sdNames] = [Object.keys(last.state), Object.keys(last.sd)];
  const estimates = names.slice(0, view.plotsAll ? undefined : DEFAULT_PLOTS).map((name, k) => {
    // Latitude and longitude are in degrees, but their standard deviations are in metres and have other names.
    const isAngle = ["lat", "lon"].includes(name) && sdNames[k] !== name;
    const cosLatitude = name === "lon" ? Math.cos(((last.state.lat ?? 0) * Math.PI) / 180) : 1;
    const scale = isAngle ? 1 / (METRES_PER_DEGREE * cosLatitude) : 1;
    const points = epochs.flatMap(({ x, state, sd }) => {
      const [y, pointSd] = [state[name], sd[sdNames[k]]];
      return typeof y === "number" ? [{ x, y, spread: 2 * (pointSd ?? 0) * scale, isRejected: false }] : [];
    });
    const [value, sd] = [last.state[name], last.sd[sdNames[k]] ?? 0];
    const text = value === null ? "not determined" : `${formatNumber(value, (sd * scale) / 10)} ± ${formatNumber(sd, sd / 10)}`;
    return figure(name, ` ${text}${isAngle && value !== null ? " m" : ""}`, plot(points, timeline));
  });
  element("plots").replaceChildren(figure("overall test", " over its critical value", plot(tests, timeline, 1)), ...estimates);
  element("all-plots").hidden = estimates.length === names.length;
}

/**
 * Fetches one stream's new records, its events and its alarms, and returns a function that draws them.
 * @param {Stream} stream
 */
async function prepareStream({ name, health, records, age, rejection_rate, alarms: raised }) {
  const route = `streams/${encodeURIComponent(name)}`;
  const isContinued = view.name === name && view.last > 0 && view.last <= records && records - view.last < PAGE_RECORDS;
  const history = `${route}/history?limit=${PAGE_RECORDS}${isContinued ? `&after=${view.last}` : ""}`;
  const [page, { events }, { alarms }] = await Promise.all([history, `${route}/events?limit=30`, `${route}/alarms?limit=20`].map(get));
  // Without a history, the plots are built up from the latest record of each poll.
  if (!page.records) Object.assign(page, { last: records, records: records > (isContinued ? view.last : 0) ? [await get(route)] : [] });
  return () => {
    const epochs = [...(isContinued ? view.epochs : []), ...page.records].slice(-MAX_EPOCHS);
    view = { name, epochs, last: page.last ?? (isContinued ? view.last : 0), plotsAll: view.plotsAll };
    const detail = `${records} epochs; an observation was last used ${formatAge(age)}; ${(100 * rejection_rate).toFixed(1)} % are being rejected`;
    showHeader(health, `${name}: ${health}`, detail, ["single", "back", "log"]);
    showList("raised", raised, (alarm) => make("li", {}, alarm.message));
    if (!isContinued || page.records.length) showPlots();
    showList("events", /** @type {StreamEvent[]} */ (events).reverse(), (event) =>
      make("tr", {}, cell(formatTime(event.time)), cell(event.kind), cell(event.message)));
    showAlarms(alarms);
  };
}

/** Fetches the data for the current URL, and returns a function that draws it. */
async function prepare() {
  const name = new URLSearchParams(location.hash.slice(1)).get("stream");
  /** @type {Stream[]} */
  const streams = await get("streams");
  await get("healthz");
  const stream = streams.find((it) => it.name === name);
  if (stream) return prepareStream(stream);
  if (name !== null) return () => showHeader("", `There is no stream ${name}`, "", ["back"]);
  const { alarms } = await get("alarms?limit=20");
  return () => {
    showOverview(streams);
    showAlarms(alarms);
  };
}

/** Fetches and draws the page, and schedules the next update. A superseded update draws nothing. */
async function update() {
  clearTimeout(timer);
  const thisUpdate = ++latestUpdate;
  const draw = await prepare().catch((/** @type {Error} */ error) => () => {
    if (error.cause === 401) showHeader("", "A token is needed", sessionStorage.getItem("token") ? "That one is wrong." : "", ["login"]);
    else showHeader("lost", error.cause ? "The daemon cannot work" : "The daemon does not answer", `${error.message}. What is shown is old.`);
  });
  if (thisUpdate !== latestUpdate) return;
  timer = setTimeout(update, POLL_INTERVAL_MS);
  draw();
}

element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // `fetch` throws on a header that is not ASCII. Replace such characters, so that the token is merely wrong.
  sessionStorage.setItem("token", inputValue("token").replace(/[^!-~]/g, "?"));
  update();
});
element("all-plots").addEventListener("click", () => {
  view.plotsAll = true;
  showPlots();
});
element("filter").addEventListener("input", update);
addEventListener("hashchange", update);
update();
