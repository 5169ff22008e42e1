// A dataset's public columns and, for its steward, the way to load new rows.

import { send } from "../api.js";
import { button, disclosure, el, field, fill, table } from "../dom.js";
import { action, confirmed } from "../states.js";
import { counted, WHO_SEES_ROWS } from "../words.js";
import { describe, heading } from "./columns.js";
import { dropZone, readingOptions, receipt } from "./file.js";

export function columnsAndRows(dataset, budget) {
  const unit = dataset.privacy_unit;
  const people = unit
    ? `Each person counts with at most ${counted(unit.max_rows, "row")}.`
    : "Each row counts as one person.";
  const rows = dataset.columns.map((column) => [heading(column), describe(column)]);
  return el(
    "div.stack",
    {},
    el(
      "p.muted",
      {},
      `The table has up to ${counted(dataset.max_rows, "row")}. ${people} ${WHO_SEES_ROWS}`,
    ),
    el("div.card", {}, table("Columns", ["Column", "Groups"], rows)),
    dataset.access === "manage" && [replacement(dataset, budget), deletion(dataset)],
  );
}

function deletion(dataset) {
  const status = el("div");
  const erase = action(status, "Deleting…", async () => {
    await send("DELETE", `datasets/${dataset.id}`);
    location.hash = "#/";
  });
  const ask = button(".danger", "Delete this dataset…", async () => {
    const effects = [
      "Its rows and all its results will be erased for good.",
      "If you add the same people again, what was released about them so far still counts against their privacy.",
    ];
    if (await confirmed(`Delete ${dataset.name}?`, effects, "Delete")) await erase();
  });
  return [el("div", {}, ask), status];
}

function replacement(dataset, budget) {
  const period = el("input", { value: budget.period ?? "", maxLength: 100 });
  const options = readingOptions();
  const status = el("div");
  let file;
  const upload = action(status, "Loading the rows…", async () => {
    const query = { ...options.read(), ...(dataset.periods && { period: period.value }) };
    return receipt(await send("PUT", `datasets/${dataset.id}/rows`, { file, query }));
  });
  const load = button(".primary", "Load this file", async () => {
    const which = dataset.periods ? `Any rows of ${period.value}` : "The rows that are there now";
    const effect = `${which} will be erased. Earlier results and the budget stay as they are.`;
    if (!dataset.has_rows || (await confirmed("Replace the rows?", [effect], "Replace")))
      await upload();
  });
  load.disabled = true;
  const zone = dropZone((chosen) => {
    file = chosen;
    load.disabled = false;
    fill(status);
  });
  return el(
    "section.card.stack",
    {},
    el("h2", {}, dataset.has_rows ? "Replace the rows" : "Load the rows"),
    zone,
    dataset.periods && field("Period", period, "A new name opens a new period."),
    disclosure("If the file is not read correctly", options.element),
    el("div", {}, load),
    status,
  );
}
