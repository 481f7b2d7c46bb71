// The live page. Whatever a sender can choose reaches it only as text.

import { plot, rounded } from "./plot.js";

/** @typedef {number | string} Time */
/** @typedef {{ statistic: number | null, critical: number | null }} Test */
/** @typedef {{ stream: string, kind: string, raised: boolean, at: string, message: string }} Alarm */
/** @typedef {{ time: Time | null, kind: string, message: string }} Happening */
/**
 * @typedef {{ name: string, health: "ok" | "alarm" | "waiting", time: Time | null, age: number | null,
 *   records: number, rejection_rate: number, variance_factor: number | null, alarms: Alarm[] }} Stream
 */
/**
 * @typedef {{ time: Time, state: Record<string, number | null>, sd: Record<string, number | null>,
 *   overall_test: Test, observations: { rejected: boolean }[], events: Happening[] }} Epoch
 */

const [PERIOD, PATIENCE] = [1000, 10_000];
const [PAGE, MOST_EPOCHS, MOST_ROWS, FIRST_PLOTS] = [1000, 3000, 50, 11];
const METRES_IN_A_DEGREE = 111_195;
const GRAVITY = { alarm: 0, waiting: 1, ok: 2 };

/** The stream that is shown, its latest epochs, and the number of the last. */
let view = { name: "", epochs: /** @type {Epoch[]} */ ([]), last: 0, plotsAll: false };
/** What each element shows. @type {Map<string, string>} */
const drawn = new Map();
let [timer, round] = [0, 0];

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const typed = (id) => /** @type {HTMLInputElement} */ (part(id)).value.trim();

/**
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
const address = (name) => `#${new URLSearchParams({ stream: name })}`;
/** @param {string} name */
const link = (name) => make("a", { href: address(name) }, name);
/** @param {Time} time */
const seconds = (time) => (typeof time === "number" ? time : Date.parse(time.replace(/:60(?=[.Z])/, ":59")) / 1000);
/** @param {Time | null} time */
const spelled = (time) => String(time ?? "").replace("T", " ");

/** @param {number | null} age */
function ago(age) {
  if (age === null) return "never";
  const [size, unit] = age < 120 ? [1, "s"] : age < 7200 ? [60, "min"] : age < 172_800 ? [3600, "h"] : [86_400, "d"];
  return `${Math.round(age / size)} ${unit} ago`;
}

/**
 * What has not changed is left alone, so that a selection or a click is not lost.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => Node} draw
 */
function list(id, items, draw) {
  const content = JSON.stringify(items);
  if (drawn.get(id) !== content) part(id).replaceChildren(...items.map(draw));
  drawn.set(id, content);
}

/** @type {(tone: string, verdict: string, detail: string, shown?: string[]) => void} */
function head(tone, verdict, detail, shown) {
  part("head").className = tone;
  if (part("verdict").textContent !== verdict) part("verdict").textContent = verdict;
  part("detail").textContent = detail;
  document.title = `${verdict} · seqadj`;
  if (shown) ["login", "overview", "single", "back", "log"].forEach((id) => (part(id).hidden = !shown.includes(id)));
}

/** @param {string} route */
async function get(route) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const reply = await fetch(route, { headers, signal: AbortSignal.timeout(PATIENCE) });
  if (reply.ok) return route === "healthz" ? null : reply.json();
  // A worker has no past to give.
  if (reply.status === 501) {
    document.querySelectorAll(".past").forEach((note) => (note.textContent = ": see the broker"));
    return { records: null, events: [], alarms: [] };
  }
  const { error } = await reply.json().catch(() => ({ error: `it answers ${reply.status}` }));
  throw new Error(error, { cause: reply.status });
}

/** @param {Alarm[]} alarms */
function showAlarms(alarms) {
  list("alarms", alarms.reverse(), ({ at, raised, stream, message }) => {
    const verb = raised ? cell("raised", "alarm") : cell("cleared");
    return make("tr", {}, cell(spelled(at.replace(/\.\d+/, ""))), verb, cell(link(stream)), cell(message));
  });
}

/** @param {Stream[]} streams */
function showAll(streams) {
  const [alarms, waiting] = ["alarm", "waiting"].map((health) => streams.filter((it) => it.health === health).length);
  const count = `${streams.length} stream${streams.length === 1 ? "" : "s"}`;
  const verdict = alarms ? `Alarm in ${alarms} of ${count}` : streams.length ? `No alarm in ${count}` : "No stream yet";
  const detail = `${streams.length - alarms - waiting} ok, ${waiting} waiting for a first observation`;
  head(alarms ? "alarm" : streams.length > waiting ? "ok" : "", verdict, detail, ["overview", "log"]);
  list("tiles", streams.map(({ name, health }) => [name, health]), ([name, health]) =>
    make("a", { href: address(name), className: health, title: `${name}: ${health}`, tabIndex: -1 }));

  const found = streams.filter((stream) => stream.name.toLowerCase().includes(typed("filter").toLowerCase()));
  found.sort((a, b) => GRAVITY[a.health] - GRAVITY[b.health]);
  const shown = found.slice(0, MOST_ROWS);
  list("streams", shown.map((stream) => stream.name), (name) =>
    make("tr", {}, cell(""), cell(link(name)), cell(""), ...[1, 2, 3].map(() => cell("", "number")), cell("")));
  shown.forEach((stream, row) => {
    const [health, , ...cells] = part("streams").children[row].children;
    health.className = health.textContent = stream.health;
    const figures = [`${(100 * stream.rejection_rate).toFixed(1)} %`, stream.variance_factor?.toPrecision(3) ?? ""];
    const texts = [spelled(stream.time), ago(stream.age), ...figures, stream.alarms.map((it) => it.message).join("; ")];
    texts.forEach((text, k) => cells[k].textContent === text || (cells[k].textContent = text));
  });
  part("more").textContent = found.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${found.length}, the gravest first.` : "";
}

function showPlots() {
  // After a clock has jumped back, only the new timeline is drawn.
  const times = view.epochs.map((epoch) => seconds(epoch.time));
  const start = Math.max(times.findLastIndex((time, k) => time < times[k - 1]), 0);
  const epochs = view.epochs.slice(start).map((epoch, k) => ({ ...epoch, x: times[start + k] }));
  const [first, last] = [epochs[0], epochs.at(-1)];
  if (!last) return part("plots").replaceChildren();
  const changes = epochs.filter((epoch) => epoch.events.some((event) => ["slip", "reset"].includes(event.kind)));
  /** @type {import("./plot.js").Timeline} */
  const timeline = { span: [first.x, last.x], labels: [spelled(first.time), spelled(last.time)], changes: changes.map((it) => it.x) };
  /** @type {(title: string, value: string, picture: Element) => HTMLElement} */
  const figure = (title, value, picture) => make("figure", {}, make("figcaption", {}, make("b", {}, title), value), picture);

  const tests = epochs.flatMap(({ x, overall_test: { statistic, critical }, observations }) => {
    const isRejected = observations.some((observation) => observation.rejected);
    return statistic === null || !critical ? [] : [{ x, y: statistic / critical, spread: 0, isRejected }];
  });
  const [names, sdNames] = [Object.keys(last.state), Object.keys(last.sd)];
  const estimates = names.slice(0, view.plotsAll ? undefined : FIRST_PLOTS).map((name, k) => {
    // A latitude or longitude has its sd in metres, under another name.
    const isAngle = ["lat", "lon"].includes(name) && sdNames[k] !== name;
    const shrink = name === "lon" ? Math.cos(((last.state.lat ?? 0) * Math.PI) / 180) : 1;
    const scale = isAngle ? 1 / (METRES_IN_A_DEGREE * shrink) : 1;
    const points = epochs.flatMap(({ x, state, sd }) => {
      const [y, own] = [state[name], sd[sdNames[k]]];
      return typeof y === "number" ? [{ x, y, spread: 2 * (own ?? 0) * scale, isRejected: false }] : [];
    });
    const [value, sd] = [last.state[name], last.sd[sdNames[k]] ?? 0];
    const text = value === null ? "not determined" : `${rounded(value, (sd * scale) / 10)} ± ${rounded(sd, sd / 10)}`;
    return figure(name, ` ${text}${isAngle && value !== null ? " m" : ""}`, plot(points, timeline));
  });
  part("plots").replaceChildren(figure("overall test", " over its critical value", plot(tests, timeline, 1)), ...estimates);
  part("all-plots").hidden = estimates.length === names.length;
}

/**
 * Fetches what is new, and returns what draws it.
 * @param {Stream} stream
 */
async function prepareOne({ name, health, records, age, rejection_rate, alarms: raised }) {
  const route = `streams/${encodeURIComponent(name)}`;
  const goesOn = view.name === name && view.last > 0 && view.last <= records && records - view.last < PAGE;
  const history = `${route}/history?limit=${PAGE}${goesOn ? `&after=${view.last}` : ""}`;
  const [page, { events }, { alarms }] = await Promise.all([history, `${route}/events?limit=30`, `${route}/alarms?limit=20`].map(get));
  if (!page.records) Object.assign(page, { last: records, records: records > (goesOn ? view.last : 0) ? [await get(route)] : [] });
  return () => {
    const epochs = [...(goesOn ? view.epochs : []), ...page.records].slice(-MOST_EPOCHS);
    view = { name, epochs, last: page.last ?? (goesOn ? view.last : 0), plotsAll: view.plotsAll };
    const detail = `${records} epochs; an observation was last used ${ago(age)}; ${(100 * rejection_rate).toFixed(1)} % are being rejected`;
    head(health, `${name}: ${health}`, detail, ["single", "back", "log"]);
    list("raised", raised, (alarm) => make("li", {}, alarm.message));
    if (!goesOn || page.records.length) showPlots();
    list("events", /** @type {Happening[]} */ (events).reverse(), (event) =>
      make("tr", {}, cell(spelled(event.time)), cell(event.kind), cell(event.message)));
    showAlarms(alarms);
  };
}

async function prepare() {
  const name = new URLSearchParams(location.hash.slice(1)).get("stream");
  /** @type {Stream[]} */
  const streams = await get("streams");
  await get("healthz");
  const stream = streams.find((it) => it.name === name);
  if (stream) return prepareOne(stream);
  if (name !== null) return () => head("", `There is no stream ${name}`, "", ["back"]);
  const { alarms } = await get("alarms?limit=20");
  return () => {
    showAll(streams);
    showAlarms(alarms);
  };
}

async function update() {
  clearTimeout(timer);
  const own = ++round;
  const draw = await prepare().catch((/** @type {Error} */ error) => () => {
    if (error.cause === 401) head("", "A token is needed", sessionStorage.getItem("token") ? "That one is wrong." : "", ["login"]);
    else head("lost", error.cause ? "The daemon cannot work" : "The daemon does not answer", `${error.message}. What is shown is old.`);
  });
  if (own !== round) return;
  timer = setTimeout(update, PERIOD);
  draw();
}

part("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header holds only ASCII.
  sessionStorage.setItem("token", typed("token").replace(/[^!-~]/g, "?"));
  update();
});
part("all-plots").addEventListener("click", () => {
  view.plotsAll = true;
  showPlots();
});
part("filter").addEventListener("input", update);
addEventListener("hashchange", update);
update();
