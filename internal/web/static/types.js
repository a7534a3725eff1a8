// What overview.json holds. The Go package internal/overview defines it.

/** @typedef {"safe" | "caution" | "danger"} Level */

/**
 * @typedef {object} Site
 * @property {Level} level
 * @property {string} headline
 * @property {string} reason
 * @property {Group[]} groups
 * @property {Summary[]} [others]
 */

/** @typedef {{name: string, role: string, level: Level, reasons: string[]}} Summary */

/**
 * @typedef {object} Details
 * @property {Fact[]} [facts]
 * @property {Mirror[]} [mirrors]
 * @property {Chart[]} [charts]
 * @property {Stage[]} [stages]
 * @property {string} [bottleneck]
 * @property {History} [history]
 */

/** @typedef {Summary & Details} Group */

/** @typedef {{label: string, value: string}} Fact */

/** @typedef {{address: string, level: Level, state: string, point: string, lag: string, pending: string, sent: string}} Mirror */

/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {number} top
 * @property {string} top_label
 * @property {number} [limit]
 * @property {string} [limit_label]
 * @property {number} width
 * @property {string} span
 * @property {Line[]} lines
 */

/** @typedef {{name: string, now: string, values: number[]}} Line */

/** @typedef {{name: string, share: number, each: string, busiest: boolean}} Stage */

/**
 * @typedef {object} History
 * @property {string} reach
 * @property {string} [start]
 * @property {string} [end]
 * @property {number[]} [bars]
 * @property {string} [top_label]
 * @property {{from: number, to: number}[]} [gaps]
 * @property {{name: string, when: string, place: number}[]} [marks]
 */

export {};
