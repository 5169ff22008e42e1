// A dataset's record: every release, and every entry of its ledger.

import { get } from "../api.js";
import { el, table } from "../dom.js";
import { empty, paged } from "../states.js";
import { counted, moment, number, percent, privacyTerms } from "../words.js";

const NEWEST = { limit: 50, newest_first: true };
const STATUSES = { queued: "Waiting", running: "Working", ready: "Ready", failed: "Failed" };
const ENTRIES = {
  reserve: "Set aside",
  charge: "Spent",
  void: "Refunded",
  write_off: "Written off",
};

export function releases(dataset) {
  const row = (release) => [
    el("a", { href: `#/releases/${release.id}` }, release.workload_name),
    el(`span.tag.${release.status}`, {}, STATUSES[release.status]),
    release.charge === "voided" ? "Refunded" : percent(release.share),
    number(release.query_count),
    [release.period && `${release.period} · `, moment(release.created_at)],
  ];
  const headings = ["Name", "Status", "Cost", "Answers", "When"];
  return paged(
    "Loading the releases…",
    (offset) => get("releases", { dataset_id: dataset.id, offset, ...NEWEST }),
    (found) =>
      found.length
        ? el("div.card", {}, table("Releases", headings, found.map(row), 2))
        : empty("No releases yet", "Each one will be listed here."),
  );
}

export function ledger(dataset, budget) {
  const row = (entry) => [
    entry.kind === "write_off"
      ? `${ENTRIES.write_off}: ${entry.reason}`
      : el("a", { href: `#/releases/${entry.release_id}` }, ENTRIES[entry.kind]),
    entry.period ? `${entry.key_name}, for ${entry.period}` : entry.key_name,
    percent(entry.share),
    moment(entry.created_at),
    privacyTerms(entry),
  ];
  const headings = ["Entry", "Who", "Share", "When", "In technical terms"];
  const entries = paged(
    "Loading the ledger…",
    (offset) => get(`datasets/${dataset.id}/ledger`, { offset, ...NEWEST, all_periods: true }),
    (found) =>
      found.length
        ? el("div.card", {}, table("Ledger", headings, found.map(row), 2))
        : empty(
            "Nothing has been spent",
            "Each release will be listed here, with who asked for it and its cost.",
          ),
  );
  const unit = dataset.privacy_unit;
  return el(
    "div.stack",
    {},
    el(
      "p.muted.prose",
      {},
      "Every release uses up part of the budget, and it never grows back. The cost is first set aside, " +
        "and then either spent or refunded. No key can change or remove an entry.",
    ),
    entries,
    el(
      "p.small.prose",
      {},
      `All releases ${dataset.periods ? "of one period " : ""}together are differentially private at ${privacyTerms(budget.total)}, ` +
        `for a person with up to ${counted(unit?.max_rows ?? 1, "row")}. ` +
        `Under ${budget.accounting} accounting, those so far come to ${privacyTerms(budget.spent)}.`,
      dataset.periods &&
        ` Over all periods, one person's loss is at most ${privacyTerms(budget.lifetime.total)}.`,
    ),
  );
}
