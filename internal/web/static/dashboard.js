// Asks the daemon for its overview, over and over, and draws it.

import { lineChart, stageBars, timeLine } from "./charts.js";
import { html, update } from "./dom.js";

const refreshMillis = 2000;
const patienceMillis = 8000;

/** @type {Record<import("./types.js").Level, string>} */
const levelWords = { safe: "safe", caution: "needs a look", danger: "at risk" };

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function part(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {import("./types.js").Level} level
 * @param {string} headline
 * @param {string} reason
 * @returns {void}
 */
function showAnswer(level, headline, reason) {
  part("answer").className = level;
  update(part("headline"), [new Text(headline)]);
  update(part("reason"), [new Text(reason)]);
  document.title = `${headline} · rmirror`;
}

/**
 * @param {import("./types.js").Level} level
 * @returns {Element}
 */
function badge(level) {
  return html("span", { class: `badge ${level}` }, levelWords[level]);
}

/**
 * @param {import("./types.js").Mirror[]} mirrors
 * @returns {Element}
 */
function mirrorTable(mirrors) {
  const titles = ["Mirror", "State", "Lag", "Pending", "Sent", "Point"];
  const rows = mirrors.map((m) => {
    const cells = [m.address, m.state, m.lag, m.pending, m.sent, m.point];
    return html("tr", { class: m.level }, ...cells.map((cell, i) => html("td", { "data-title": titles[i] }, cell)));
  });
  const head = html("tr", {}, ...titles.map((title) => html("th", { scope: "col" }, title)));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows));
}

/**
 * @param {import("./types.js").Group} group
 * @returns {Element}
 */
function groupCard(group) {
  const figures = (group.charts ?? []).map(lineChart);
  if (group.stages) {
    figures.push(stageBars(group.stages, group.bottleneck ?? ""));
  }
  const facts = (group.facts ?? []).map((fact) => html("div", {}, html("dt", {}, fact.label), html("dd", {}, fact.value)));
  return html(
    "article",
    { "data-group": group.name },
    html("div", { class: "title" }, html("h2", {}, group.name), html("span", { class: "role" }, group.role), badge(group.level)),
    html("ul", { class: `reasons ${group.level}` }, ...group.reasons.map((reason) => html("li", {}, reason))),
    ...(group.mirrors ? [mirrorTable(group.mirrors)] : []),
    html("div", { class: "figures" }, ...figures),
    ...(group.history ? [html("div", { class: "history" }, timeLine(group.history))] : []),
    html("dl", {}, ...facts),
  );
}

/**
 * @param {import("./types.js").Summary[]} groups
 * @returns {Element}
 */
function otherGroups(groups) {
  const rows = groups.map((group) =>
    html("li", {}, html("a", { href: `?${new URLSearchParams({ group: group.name })}` }, group.name), badge(group.level), html("span", {}, group.reasons[0])),
  );
  return html("article", {}, html("h2", {}, "More groups"), html("ul", { class: "others" }, ...rows));
}

/** @returns {Promise<import("./types.js").Site>} */
async function ask() {
  const request = new AbortController();
  setTimeout(() => request.abort(new Error("it takes too long")), patienceMillis);
  const response = await fetch(`overview.json${location.search}`, { signal: request.signal });
  if (!response.ok) {
    throw new Error((await response.text()).trim());
  }
  return response.json();
}

/** @type {Date | undefined} */
let lastAnswer;

/** @returns {Promise<void>} */
async function refresh() {
  try {
    const site = await ask();
    lastAnswer = new Date();
    showAnswer(site.level, site.headline, site.reason);
    update(part("groups"), [...site.groups.map(groupCard), ...(site.others ? [otherGroups(site.others)] : [])]);
    part("groups").className = "";
  } catch (error) {
    const since = lastAnswer ? ` What is below is from ${lastAnswer.toLocaleString()}.` : "";
    showAnswer("danger", "The daemon does not answer", `Nothing can be said about your data (${error instanceof Error ? error.message : error}).${since}`);
    part("groups").className = "stale";
  }
  setTimeout(refresh, refreshMillis);
}

part("site").textContent = location.host;
refresh();
