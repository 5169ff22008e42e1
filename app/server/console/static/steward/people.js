// Who may read a dataset, and how much of its budget each may spend.

import { get, send } from "../api.js";
import { buttonFor, el, field, fill, select, table } from "../dom.js";
import { action, confirmed, empty, paged } from "../states.js";
import { percent } from "../words.js";

export function people(dataset, me) {
  const path = `datasets/${dataset.id}/grants`;
  const [list, status] = [el("div"), el("div")];

  const withdraw = action(status, "Removing access…", async (grant) => {
    await send("DELETE", `${path}/${grant.key_id}`);
    redraw();
  });

  function row(grant) {
    const removal = buttonFor(grant.key_name, "Remove", async () => {
      const effect =
        "They will no longer see this dataset or its results. What they spent stays spent.";
      if (await confirmed(`Remove ${grant.key_name}?`, [effect], "Remove access"))
        await withdraw(grant);
    });
    return [
      grant.key_name,
      grant.role === "viewer" ? "Reads only" : percent(grant.share),
      percent(grant.spent_share),
      removal,
    ];
  }

  function redraw() {
    const draw = (grants) =>
      grants.length
        ? el(
            "div.card",
            {},
            table("People", ["Who", "May spend", "Has spent", "Access"], grants.map(row), 1),
          )
        : empty(
            "Nobody else has access",
            "Apart from its owner, only administrators can see this dataset.",
          );
    fill(
      list,
      paged("Loading the people…", (offset) => get(path, { offset }), draw),
    );
  }

  redraw();
  return el("div.halves", {}, el("div.stack", {}, list, status), invitation(path, me, redraw));
}

/** Only an administrator can make keys. Anyone else names a key that exists. */
function invitation(path, me, onGranted) {
  const who = el("input", { required: true, maxLength: 200 });
  const share = el("input", {
    type: "number",
    required: true,
    min: 0,
    max: 100,
    step: 0.1,
    value: 0,
  });
  const [whoField, status] = [el("div"), el("div")];
  const source = select(
    [
      ["new", "Make a new key"],
      ["known", "Use a key that they have"],
    ],
    me.role === "admin" ? "new" : "known",
  );
  source.onchange = () =>
    fill(
      whoField,
      source.value === "new"
        ? field("Their name", who, "It appears in the ledger.")
        : field(
            "Their key's id",
            who,
            "They see it under Reports when they sign in. It is not the secret key.",
          ),
    );
  source.onchange();

  const onsubmit = action(status, "Giving access…", async () => {
    const [name, json] = [who.value.trim(), { share: Math.round(10 * share.valueAsNumber) / 1000 }];
    const role = json.share > 0 ? "analyst" : "viewer";
    const made = source.value === "new" && (await send("POST", "keys", { json: { name, role } }));
    const grant = await send("PUT", `${path}/${encodeURIComponent(made ? made.id : name)}`, {
      json,
    });
    who.value = "";
    onGranted();
    return el(
      "div.notice.stack.tight",
      { role: "status" },
      el(
        "p",
        {},
        `${grant.key_name} now has access.`,
        made && " Send them this key, which is shown only once:",
      ),
      made && el("code", {}, made.key),
    );
  });

  return el(
    "form.card.stack",
    { onsubmit },
    el("h2", {}, "Give someone access"),
    me.role === "admin" && field("Key", source),
    whoField,
    field(
      "Share of the budget they may spend (%)",
      share,
      "With 0, a new key only reads results. An analyst's key can still add reports and make free releases.",
    ),
    el("div", {}, el("button.primary", {}, "Give access")),
    status,
  );
}
