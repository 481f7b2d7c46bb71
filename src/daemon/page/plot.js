// Draws one value against time as an SVG plot, for the live page. `page.css` styles the paths by their class.

/**
 * One epoch: `x` is its time in seconds, `y` its value, and `spread` the half-width of the band around it.
 * @typedef {{ x: number, y: number, spread: number, isRejected: boolean }} Point
 */
/**
 * The time axis: its ends in seconds, their labels, and the times of slips and resets.
 * @typedef {{ span: [number, number], labels: [string, string], changes: number[] }} Timeline
 */

// The size of the picture and the edges of its frame, in SVG units. The left edge depends on the labels.
const WIDTH = 380;
const HEIGHT = 140;
const RIGHT = 376;
const TOP = 6;
const BOTTOM = 120;
/** The approximate width of one character of an axis label, in SVG units. */
const CHARACTER_WIDTH = 6.6;

/**
 * Creates an SVG element.
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {string} [text]
 */
function svgElement(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.textContent = text;
  return node;
}

/**
 * Formats `value` with enough decimals to resolve a difference of `step`.
 * @param {number} value
 * @param {number} step
 */
export function formatNumber(value, step) {
  const decimals = -Math.floor(Math.log10(step));
  return decimals > 12 || Math.abs(value) > 1e12 ? value.toExponential(3) : value.toFixed(Math.max(decimals, 0));
}

/**
 * Returns up to five axis ticks between `low` and `high`, spaced by 1, 2 or 5 times a power of ten.
 * @param {number} low
 * @param {number} high
 */
function ticks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((it) => it >= (high - low) / 4) ?? power;
  const values = [0, 1, 2, 3, 4].map((k) => (Math.ceil(low / step) + k) * step);
  return values.filter((value) => value <= high).map((value) => ({ value, label: formatNumber(value, step) }));
}

/**
 * Returns the plot of `points`. If `limit` is given, it is drawn as a horizontal line, and the vertical axis
 * runs from zero to at most about three times the limit.
 * @param {Point[]} points
 * @param {Timeline} timeline
 * @param {number} [limit]
 */
export function plot(points, { span, labels, changes }, limit) {
  const svg = svgElement("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" });
  // For the axis range, cap each spread at three times the median. Otherwise the wide band of the first
  // epochs would flatten the rest of the plot.
  const medianSpread = points.map((point) => point.spread).sort((a, b) => a - b)[points.length >> 1] ?? 0;
  const extremes = points.flatMap(({ y, spread }) => [-1, 1].map((side) => y + side * Math.min(spread, 3 * medianSpread)));
  const [least, most] = extremes.length ? [Math.min(...extremes), Math.max(...extremes)] : [0, 1];
  const margin = Math.max(0.06 * (most - least), 1e-13 * Math.abs(most)) || 1;
  const [low, high] = limit ? [0, 1.08 * Math.min(Math.max(most, limit), 3 * limit)] : [least - margin, most + margin];
  const marks = ticks(low, high);
  const left = 8 + CHARACTER_WIDTH * Math.max(5, ...marks.map((mark) => mark.label.length));

  /** @param {number} time */
  const x = (time) => (left + ((RIGHT - left) * (time - span[0])) / (span[1] - span[0] || 1)).toFixed(1);
  /** @param {number} value */
  const y = (value) => (BOTTOM - (BOTTOM - TOP) * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1);
  /** @type {(kind: string, parts: string[]) => void} */
  const draw = (kind, parts) => svg.append(svgElement("path", { class: kind, d: parts.join("") }));
  /** Returns a polyline's path. The final "h0" makes a single point visible. @param {string[]} coordinates */
  const polyline = (coordinates) => (coordinates.length ? [`M${coordinates.join("L")}h0`] : []);
  /** Returns the coordinates of the band's upper edge (1), lower edge (-1) or centre (0). @param {number} side */
  const edge = (side) => points.map((point) => `${x(point.x)} ${y(point.y + side * point.spread)}`);

  draw("grid", marks.map((mark) => `M${left} ${y(mark.value)}H${RIGHT}`));
  draw("band", medianSpread > 0 ? polyline([...edge(1), ...edge(-1).reverse()]) : []);
  draw("line", polyline(edge(0)));
  draw("limit", limit ? [`M${left} ${y(limit)}H${RIGHT}`] : []);
  draw("change", changes.map((time) => `M${x(time)} ${TOP}V${BOTTOM}`));
  draw("cross", points.filter((it) => it.isRejected).map((it) => `M${x(it.x)} ${y(it.y)}m-3-3l6 6m0-6l-6 6`));
  draw("frame", [`M${left} ${TOP}H${RIGHT}V${BOTTOM}H${left}Z`]);
  svg.append(
    ...marks.map((mark) => svgElement("text", { x: left - 4, y: y(mark.value), dy: 4, "text-anchor": "end" }, mark.label)),
    svgElement("text", { x: left, y: HEIGHT - 6 }, labels[0]),
    svgElement("text", { x: RIGHT, y: HEIGHT - 6, "text-anchor": "end" }, labels[1]),
  );
  return svg;
}
