// From a file to a dataset, and on to its first report.

import { get, send } from "../api.js";
import { reportEditor } from "../design/editor.js";
import { button, disclosure, el, field, fill } from "../dom.js";
import { action, empty, eventually, warnings } from "../states.js";
import { counted, number, titleOf, WHO_SEES_ROWS } from "../words.js";
import { columnEditor, FIELD_LABELS } from "./columns.js";
import { dropZone, readingOptions, receipt } from "./file.js";
import { promiseFields } from "./promise.js";

const PUBLIC =
  "Readers will see the columns' names, categories and limits as they stand, so check that none gives a person away.";

export function newDatasetPage(me) {
  if (me.role !== "admin" && me.role !== "curator") {
    return empty("Your key cannot add files", "Ask an administrator for one that can.", null, "h1");
  }
  const [setUp, rest, designing] = [el("div.stack"), el("div"), el("div.stack")];
  const options = readingOptions();
  let [file, tables] = [];

  function draft() {
    const chosen = file;
    again.hidden = false;
    const form = eventually("Reading the file…", async () =>
      declaration(await options.draft(chosen), chosen.name, async (declared, period) =>
        design(...(await createWithRows(declared, chosen, { ...options.read(), ...period }))),
      ),
    );
    fill(rest, form);
  }

  function show(view) {
    for (const each of [setUp, designing]) each.hidden = each !== view;
    view.querySelector("h1").focus();
    scrollTo(0, 0);
  }

  async function design(dataset, upload) {
    const budget = await get(`datasets/${dataset.id}/budget`);
    const status = el("div");
    // Nothing is released yet, so the dataset can still be made again with another promise.
    const undo = action(status, "Going back…", async () => {
      if ((await get("releases", { dataset_id: dataset.id, limit: 1 })).total)
        throw new Error("A report has been released, so the set-up can no longer change.");
      await send("DELETE", `datasets/${dataset.id}`);
      tables = editor.tables;
      show(setUp);
      fill(designing);
    });
    const editor = reportEditor(dataset, budget, { tables, mayChangeLevel: true });
    const overstated =
      upload.rows < dataset.max_rows / 2 &&
      `The preview assumes nearly ${number(dataset.max_rows)} rows. Your file has far fewer, so its figures will be less clear. Lower that number in the set-up.`;
    const back = el("div", {}, button(".quiet.back", "← Change the set-up", undo));
    fill(
      designing,
      editor.view(back, status, receipt(upload), overstated && warnings([overstated])),
    );
    show(designing);
  }

  const again = Object.assign(button("", "Read the file again", draft), { hidden: true });
  const zone = dropZone((chosen) => {
    [file, tables] = [chosen];
    draft();
  });
  fill(
    setUp,
    el(
      "div.stack.tight",
      {},
      el("a.back", { href: "#/" }, "← All reports"),
      el("h1", { tabIndex: -1 }, "Start from a file"),
      el(
        "p.muted.prose",
        {},
        `Only the columns that you keep are stored, and not the file. ${WHO_SEES_ROWS}`,
      ),
    ),
    el(
      "div.card.stack",
      {},
      zone,
      disclosure("If the file is not read correctly", options.element, el("div", {}, again)),
    ),
    rest,
  );
  return el("div.stack", {}, setUp, designing);
}

function declaration(draft, fileName, onDeclared) {
  if (!draft.columns.length) {
    return [
      empty("No column can be used", "The file needs a column of categories, numbers or dates."),
      leftOut(draft),
    ];
  }
  const rare = new Map(draft.rare_values.map((each) => [each.column, each]));
  const editors = draft.columns.map((column) => columnEditor(column, rare.get(column.name)));
  const promise = promiseFields(draft.left_out);
  const value = titleOf({ name: fileName.replace(/(\.\w+)+$/, "") });
  const name = el("input", { required: true, maxLength: 200, value });
  const status = el("div");
  const onsubmit = action(status, "Loading the rows…", async () => {
    const columns = editors.map((editor) => editor.read()).filter(Boolean);
    if (!columns.length) throw new Error("Keep at least one column.");
    const declared = { name: name.value, columns, ...promise.read() };
    await onDeclared(declared, promise.period()).catch((error) => {
      throw new Error(inFormWords(error.message, columns));
    });
  });
  const risky = draft.columns.filter((column) => rare.get(column.name)?.values.length);
  const form = el(
    "form.stack",
    { onsubmit },
    el("section.card.stack", {}, el("h2", {}, "About this data"), promise.element),
    el(
      "section.card.stack",
      {},
      el("h2", {}, `${counted(draft.columns.length, "column")} found`),
      el("p.muted.prose", {}, PUBLIC),
      risky.length > 0 &&
        warnings([
          `Very few people gave some of the answers in: ${risky.map(titleOf).join(", ")}.`,
        ]),
      leftOut(draft),
      disclosure(
        "Check and edit the columns",
        el(
          "div.columns",
          {},
          editors.map(({ element }) => element),
        ),
        draft.warnings.map((text) => el("p.muted.small.prose", {}, text)),
      ),
      el("div.prose", {}, field("Name for this data", name)),
    ),
    status,
    el(
      "div.row",
      {},
      el("button.primary", {}, "Continue"),
      el("span.muted.small", {}, "Next is a free preview of your report."),
    ),
  );
  // A browser cannot point at a faulty field that is folded away.
  form.addEventListener(
    "invalid",
    ({ target }) => target.closest("details")?.setAttribute("open", ""),
    true,
  );
  return form;
}

function leftOut({ left_out: columns }) {
  if (!columns.length) return null;
  const why = ({ reason, detail, rows_per_person: rows }) =>
    reason === "repeated_id"
      ? `It seems to name people, who have up to ${rows} rows each.`
      : detail;
  const lines = columns.map((column) =>
    el("p.small", {}, el("strong", {}, column.name), `: ${why(column)}`),
  );
  return el(
    "div.stack.tight",
    {},
    el("h3", {}, `${counted(columns.length, "column")} left out`),
    lines,
  );
}

/** The service speaks of the API's fields, and counts only the columns that were sent to it. */
function inFormWords(message, columns) {
  return message
    .replace(/columns\[(\d+)\]\.?/g, (_, at) => `“${columns[at].name}” `)
    .replace(/"?\b(out_of_range|nullable)\b"?/g, (_, name) => `“${FIELD_LABELS[name]}”`);
}

/** A refused file leaves no dataset behind, so that the form can be corrected and sent again. */
async function createWithRows(declared, file, query) {
  const dataset = await send("POST", "datasets", { json: declared });
  try {
    const upload = await send("PUT", `datasets/${dataset.id}/rows`, { file, query });
    return [{ ...dataset, has_rows: true }, upload];
  } catch (error) {
    await send("DELETE", `datasets/${dataset.id}`).catch(() => {});
    throw error;
  }
}
