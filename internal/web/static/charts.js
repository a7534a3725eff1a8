// The drawings. Their words are HTML beside a stretched SVG, so they read the same at any width.

import { html, svg } from "./dom.js";

const colours = 6;

/**
 * @param {string} title
 * @param {...Node} content
 * @returns {Element}
 */
export function figure(title, ...content) {
  return html("figure", {}, html("figcaption", {}, title), ...content);
}

/**
 * @param {import("./types.js").Chart} chart
 * @returns {Element}
 */
export function lineChart(chart) {
  /** @type {(value: number) => string} */
  const y = (value) => (100 - (100 * value) / chart.top).toFixed(1);
  const marks = chart.lines.map((line, n) => {
    const first = chart.width - line.values.length;
    const points = line.values.map((value, i) => `${first + i},${y(value)}`).join(" ");
    return svg("polyline", { class: `colour${n % colours}`, points });
  });
  const legend = chart.lines.map((line, n) =>
    html("li", { class: `colour${n % colours}` }, `${line.name} `, html("b", {}, line.now)),
  );
  if (chart.limit) {
    marks.unshift(svg("polyline", { class: "limit", points: `0,${y(chart.limit)} ${chart.width - 1},${y(chart.limit)}` }));
    legend.push(html("li", { class: "limit" }, chart.limit_label ?? ""));
  }
  return figure(
    chart.title,
    html("div", { class: "scale" }, chart.top_label),
    svg("svg", { class: "plot", viewBox: `0 0 ${chart.width - 1} 100`, preserveAspectRatio: "none", role: "img", "aria-label": chart.title }, ...marks),
    axis(`${chart.span} ago`, "now"),
    html("ul", { class: "legend" }, ...legend),
  );
}

/**
 * @param {string} start
 * @param {string} end
 * @returns {Element}
 */
function axis(start, end) {
  return html("div", { class: "scale" }, html("span", {}, start), html("span", {}, end));
}

/**
 * @param {import("./types.js").Stage[]} stages
 * @param {string} bottleneck
 * @returns {Element}
 */
export function stageBars(stages, bottleneck) {
  const rows = stages.map((stage) =>
    html(
      "li",
      { class: stage.busiest ? "busiest" : "" },
      html("span", {}, stage.name),
      html("span", { class: "amount" }, `${Math.round(100 * stage.share)}% · ${stage.each} each`),
      svg("svg", { "aria-hidden": "true" }, svg("rect", { width: `${100 * stage.share}%`, height: "100%" })),
    ),
  );
  return figure("How busy each stage is", html("ul", { class: "stages" }, ...rows), html("p", { class: "bottleneck" }, bottleneck));
}

/**
 * @param {import("./types.js").History} history
 * @returns {Element}
 */
export function timeLine({ reach, start = "", end = "", bars = [], top_label = "", gaps = [], marks = [] }) {
  /** @type {(share: number) => string} */
  const percent = (share) => `${(100 * share).toFixed(2)}%`;
  const drawing = svg(
    "svg",
    { class: "plot", role: "img", "aria-label": "Changes over time" },
    ...gaps.map((gap) => svg("rect", { class: "gap", x: percent(gap.from), width: percent(gap.to - gap.from), height: "100%" })),
    ...bars.map((bar, i) =>
      svg("rect", { class: "bar", x: percent((i + 0.05) / bars.length), width: percent(0.9 / bars.length), y: percent(1 - bar), height: percent(bar) }),
    ),
    ...marks.flatMap((mark, i) => {
      const x = percent(mark.place);
      return [svg("line", { x1: x, x2: x, y1: "0", y2: "100%" }), svg("circle", { cx: x, r: "9" }), svg("text", { x }, `${i + 1}`)];
    }),
  );
  const names = marks.map((mark, i) => html("li", {}, html("span", { class: "number" }, `${i + 1}`), html("b", {}, mark.name), ` ${mark.when}`));
  return figure(
    "History",
    html("p", {}, reach),
    ...(bars.length > 0 ? [html("div", { class: "scale top" }, top_label), drawing, axis(start, end)] : []),
    html("ul", { class: "marks" }, ...names),
  );
}
