// Numbers, shares, names and times as the console writes them.

import { el } from "./dom.js";

const YES_OR_NO = { true: "Yes", false: "No" };

export function number(value, digits = 0, leastDigits = 0) {
  // Adding 0 turns the -0 of a rounded small negative into 0.
  return (Number(value.toFixed(digits)) + 0).toLocaleString("en", {
    minimumFractionDigits: leastDigits,
    maximumFractionDigits: digits,
  });
}

export function rough(value) {
  return value.toLocaleString("en", { maximumSignificantDigits: 2 });
}

/** Never shows 0% for something, nor 100% for less than everything. */
export function percent(share) {
  if (share > 0 && share < 0.001) return "under 0.1%";
  if (share > 0.999 && share < 1 - 1e-6) return "over 99.9%";
  return `${number(100 * share, 1)}%`;
}

export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function privacyTerms({ epsilon, delta }) {
  return `ε = ${Number(epsilon.toPrecision(3))}, δ = ${Number(delta.toPrecision(3)).toExponential()}`;
}

export function moment(dateTime) {
  const text = new Date(dateTime).toLocaleString(undefined, {
    dateStyle: "medium",
    timeStyle: "short",
  });
  return el("time", { dateTime }, text);
}

export function day(dateTime) {
  return new Date(dateTime).toLocaleDateString(undefined, { dateStyle: "medium" });
}

/** A column's question, or else its name as words: `JobRole` and `job_role` are "Job role". */
export function titleOf({ name, title }) {
  if (title) return title;
  if (!/^\p{L}[\p{L}\d_]*$/u.test(name)) return name;
  const words = name.replace(/(\p{Ll}{2})(?=\p{Lu}\p{Ll})/gu, "$1 ").split(/[_ ]+/);
  const text = words.map(inSentence).join(" ").trim();
  return text[0].toUpperCase() + text.slice(1);
}

/** The question that an option of a multi-select belongs to. A draft titles it "Question - Option". */
export function questionOf({ title, choice }) {
  const ending = ` - ${choice.option}`;
  return title?.endsWith(ending) ? title.slice(0, -ending.length) : titleOf({ name: choice.of });
}

/** A title as it reads in the middle of a sentence. An abbreviation keeps its capitals. */
export function inSentence(title) {
  return /^\p{Lu}\p{Ll}/u.test(title) ? title[0].toLowerCase() + title.slice(1) : title;
}

/** A bin's label as a reader knows it. A bare number or "Yes" needs its column to mean anything. */
export function groupName(column, label, { standsAlone = false } = {}) {
  const name =
    label === null ? "(blank)" : column.type === "boolean" ? YES_OR_NO[label] : undefined;
  const text = name ?? label;
  const isBare = name !== undefined || /^-?[\d.]+( to (under )?-?[\d.]+)?$/.test(text);
  return standsAlone && isBare ? `${titleOf(column)}: ${text}` : text;
}

/** What a dataset's budget is called where the reader need not know what it is. */
export function allowance({ period }) {
  return period ? `the privacy allowance for ${period}` : "the privacy allowance";
}

export const WHO_SEES_ROWS =
  "Quietcount shows the rows to nobody, but whoever runs the server or its database can read them.";
