// One value against time, as SVG.

/** @typedef {{ x: number, y: number, spread: number, isRejected: boolean }} Point */
/** @typedef {{ span: [number, number], labels: [string, string], changes: number[] }} Timeline */

const [WIDTH, HEIGHT, RIGHT, TOP, BOTTOM] = [380, 140, 376, 6, 120];
const LETTER = 6.6;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {string} [text]
 */
function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.textContent = text;
  return node;
}

/**
 * With the digits that `step` makes significant.
 * @param {number} value
 * @param {number} step
 */
export function rounded(value, step) {
  const decimals = -Math.floor(Math.log10(step));
  return decimals > 12 || Math.abs(value) > 1e12 ? value.toExponential(3) : value.toFixed(Math.max(decimals, 0));
}

/**
 * Round values between two others.
 * @param {number} low
 * @param {number} high
 */
function ticks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((it) => it >= (high - low) / 4) ?? power;
  const values = [0, 1, 2, 3, 4].map((k) => (Math.ceil(low / step) + k) * step);
  return values.filter((value) => value <= high).map((value) => ({ value, label: rounded(value, step) }));
}

/**
 * A `limit` is drawn, and the axis then runs from zero to three times that at most.
 * @param {Point[]} points
 * @param {Timeline} timeline
 * @param {number} [limit]
 */
export function plot(points, { span, labels, changes }, limit) {
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" });
  // The wide band of a start must not flatten the rest.
  const usual = points.map((point) => point.spread).sort((a, b) => a - b)[points.length >> 1] ?? 0;
  const reach = points.flatMap(({ y, spread }) => [-1, 1].map((side) => y + side * Math.min(spread, 3 * usual)));
  const [least, most] = reach.length ? [Math.min(...reach), Math.max(...reach)] : [0, 1];
  const margin = Math.max(0.06 * (most - least), 1e-13 * Math.abs(most)) || 1;
  const [low, high] = limit ? [0, 1.08 * Math.min(Math.max(most, limit), 3 * limit)] : [least - margin, most + margin];
  const marks = ticks(low, high);
  const left = 8 + LETTER * Math.max(5, ...marks.map((mark) => mark.label.length));

  /** @param {number} time */
  const x = (time) => (left + ((RIGHT - left) * (time - span[0])) / (span[1] - span[0] || 1)).toFixed(1);
  /** @param {number} value */
  const y = (value) => (BOTTOM - (BOTTOM - TOP) * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1);
  /** @type {(kind: string, parts: string[]) => void} */
  const draw = (kind, parts) => svg.append(shape("path", { class: kind, d: parts.join("") }));
  /** @param {string[]} places */
  const through = (places) => (places.length ? [`M${places.join("L")}h0`] : []);
  /** @param {number} side */
  const edge = (side) => points.map((point) => `${x(point.x)} ${y(point.y + side * point.spread)}`);

  draw("grid", marks.map((mark) => `M${left} ${y(mark.value)}H${RIGHT}`));
  draw("band", usual > 0 ? through([...edge(1), ...edge(-1).reverse()]) : []);
  draw("line", through(edge(0)));
  draw("limit", limit ? [`M${left} ${y(limit)}H${RIGHT}`] : []);
  draw("change", changes.map((time) => `M${x(time)} ${TOP}V${BOTTOM}`));
  draw("cross", points.filter((it) => it.isRejected).map((it) => `M${x(it.x)} ${y(it.y)}m-3-3l6 6m0-6l-6 6`));
  draw("frame", [`M${left} ${TOP}H${RIGHT}V${BOTTOM}H${left}Z`]);
  svg.append(
    ...marks.map((mark) => shape("text", { x: left - 4, y: y(mark.value), dy: 4, "text-anchor": "end" }, mark.label)),
    shape("text", { x: left, y: HEIGHT - 6 }, labels[0]),
    shape("text", { x: RIGHT, y: HEIGHT - 6, "text-anchor": "end" }, labels[1]),
  );
  return svg;
}
