// From a file to answers through the generated types alone. test_clients.py compiles and runs this.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./quietcount.js";

type Schemas = components["schemas"];

function signedIn(key: string | undefined) {
  const headers = { Authorization: `Bearer ${key}` };
  return createClient<paths>({ baseUrl: process.env.QUIETCOUNT_URL, headers });
}

async function ok<T>(reply: Promise<{ data?: T; error?: unknown }>): Promise<T> {
  const { data, error } = await reply;
  assert(data !== undefined, JSON.stringify(error));
  return data;
}

const file = {
  body: "team,age\n" + "sales,25\n".repeat(300) + "support,47\n".repeat(170),
  bodySerializer: (text: unknown) => text,
  headers: { "Content-Type": "application/octet-stream" },
};

const admin = signedIn(process.env.QUIETCOUNT_KEY);
const draft = await ok(admin.POST("/v1/schema-drafts", file));
const team = draft.columns[0];
assert(team.type === "category");
assert.deepEqual(team.values, ["sales", "support"]);
const columns: Schemas["DatasetRequest"]["columns"] = [
  team,
  { name: "age", type: "integer", min: 20, max: 59, step: 10 },
];
const declared = { name: "staff", max_rows: 500, budget: { epsilon: 20, delta: 1e-6 }, columns };
const { id: dataset_id } = await ok(admin.POST("/v1/datasets", { body: declared }));
const inDataset = { params: { path: { dataset_id } } };
const upload = await ok(admin.PUT("/v1/datasets/{dataset_id}/rows", { ...inDataset, ...file }));
assert.equal(upload.rows, 470);

const key = await ok(admin.POST("/v1/keys", { body: { name: "sdk", role: "analyst" } }));
const grant = { params: { path: { dataset_id, key_id: key.id } }, body: { share: 0.6 } };
await ok(admin.PUT("/v1/datasets/{dataset_id}/grants/{key_id}", grant));
const analyst = signedIn(key.key);

type Queries = Schemas["WorkloadRequest"]["queries"];
const queries: Queries = [
  { type: "count", name: "table", by: ["team", "age"] },
  { type: "mean", name: "mean age", column: "age" },
  { type: "sql", text: "SELECT MEDIAN(age) FROM data" },
];
// @ts-expect-error The types know that a mean needs a column.
const incomplete: Queries = [{ type: "mean" }];
const invalid = await analyst.POST("/v1/workloads", { body: { dataset_id, queries: incomplete } });
assert.equal(invalid.error?.field, "queries[0].column");

const { id: workload_id } = await ok(
  analyst.POST("/v1/workloads", { body: { dataset_id, queries } }),
);
const waiting = { wait: 300 };
const plan = await ok(
  analyst.POST("/v1/workloads/{workload_id}/plans", {
    params: { path: { workload_id }, query: waiting },
    body: { share: 0.5 },
  }),
);
const body = { workload_id, share: 0.5 };
const once = { body, params: { query: waiting, header: { "Idempotency-Key": "first" } } };
const release = await ok(analyst.POST("/v1/releases", once));
assert.equal(release.status, "ready");
assert.equal(release.unbiased_rmse, plan.unbiased_rmse);
assert.equal((await ok(analyst.POST("/v1/releases", once))).id, release.id);
const { error } = await analyst.POST("/v1/releases", { body });
const budget = await ok(analyst.GET("/v1/datasets/{dataset_id}/budget", inDataset));
assert.deepEqual([error?.code, error?.remaining], ["budget_exceeded", budget.remaining]);
assert.equal((await ok(analyst.GET("/v1/datasets/{dataset_id}/ledger", inDataset))).total, 2);

const inRelease = { params: { path: { release_id: release.id } } };
const page = await ok(analyst.GET("/v1/releases/{release_id}/answers", inRelease));
assert.deepEqual(page.items[0].cell, { team: "sales", age: "20 to 29" });
assert(Math.abs(page.items[0].value! - 300) < 20);
const older = await ok(
  analyst.POST("/v1/releases/{release_id}/queries", {
    ...inRelease,
    body: { queries: [{ type: "count", where: { age: { gte: 40 } } }] },
  }),
);
assert(Math.abs(older.items[0].value! - 170) < 20);
const csv = await ok(
  analyst.GET("/v1/releases/{release_id}/answers.csv", { ...inRelease, parseAs: "text" }),
);
assert.match(csv, /^query,index,statistic,team,age/);
assert.equal((await admin.DELETE("/v1/datasets/{dataset_id}", inDataset)).response.status, 204);
console.log("flow complete");
