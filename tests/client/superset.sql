-- What Superset 6.1.0 sent for the dashboard in docs/guides/bi-tools.md, one statement to a line.
SELECT DISTINCT "team" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT DISTINCT "grade" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT DISTINCT "remote" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT DISTINCT "period" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT DISTINCT "joined" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT DISTINCT "pay" AS "column_values" FROM "public"."data" LIMIT 10000
SELECT team, COUNT(*) FROM data GROUP BY 1 LIMIT 100001
SELECT "team" AS "team", COUNT(*) AS "count" FROM "public"."data" WHERE "remote" = TRUE AND "grade" IN (2, 3) GROUP BY "team" ORDER BY "count" DESC LIMIT 10000
SELECT COUNT(*) AS "count" FROM "public"."data" LIMIT 10000
SELECT "team" AS "team", AVG("pay") AS "AVG(pay)" FROM "public"."data" GROUP BY "team" ORDER BY "AVG(pay)" DESC LIMIT 3
SELECT COUNT(*) AS "count", AVG("pay") AS "AVG(pay)" FROM "public"."data"
SELECT DATE_TRUNC('QUARTER', "joined") AS "joined", COUNT(*) AS "count" FROM "public"."data" WHERE "joined" >= '2024-04-01' AND "joined" < '2025-10-01' GROUP BY DATE_TRUNC('QUARTER', "joined") ORDER BY "count" DESC LIMIT 10000
SELECT "period" AS "period", "team" AS "team", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" = 'sales' OR "team" = 'support' OR "team" = 'R&D' GROUP BY "period", "team" ORDER BY "AVG(pay)" DESC LIMIT 10000
SELECT "team" AS "team", COUNT(*) AS "count", AVG("pay") AS "AVG(pay)" FROM "public"."data" GROUP BY "team" ORDER BY "count" DESC LIMIT 10000
SELECT "period" AS "period", AVG("pay") AS "AVG(pay)" FROM "public"."data" GROUP BY "period" ORDER BY "AVG(pay)" DESC LIMIT 10000
SELECT "team" AS "team" FROM "public"."data" GROUP BY "team" ORDER BY "team" ASC LIMIT 1000
SELECT "period" AS "period" FROM "public"."data" GROUP BY "period" ORDER BY "period" ASC LIMIT 1000
SELECT "team" AS "team", COUNT(*) AS "count" FROM "public"."data" WHERE "team" IN ('o''clock') AND "remote" = TRUE AND "grade" IN (2, 3) GROUP BY "team" ORDER BY "count" DESC LIMIT 10000
SELECT COUNT(*) AS "count" FROM "public"."data" WHERE "team" IN ('o''clock') LIMIT 10000
SELECT DATE_TRUNC('QUARTER', "joined") AS "joined", COUNT(*) AS "count" FROM "public"."data" WHERE "team" IN ('o''clock') AND "joined" >= '2024-04-01' AND "joined" < '2025-10-01' GROUP BY DATE_TRUNC('QUARTER', "joined") ORDER BY "count" DESC LIMIT 10000
SELECT "team" AS "team", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" IN ('o''clock') GROUP BY "team" ORDER BY "AVG(pay)" DESC LIMIT 3
SELECT "period" AS "period", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" IN ('o''clock') GROUP BY "period" ORDER BY "AVG(pay)" DESC LIMIT 10000
SELECT COUNT(*) AS "count", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" IN ('o''clock')
SELECT "period" AS "period", "team" AS "team", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" IN ('o''clock') AND "team" = 'o''clock' GROUP BY "period", "team" ORDER BY "AVG(pay)" DESC LIMIT 10000
SELECT "team" AS "team", COUNT(*) AS "count", AVG("pay") AS "AVG(pay)" FROM "public"."data" WHERE "team" IN ('o''clock') GROUP BY "team" ORDER BY "count" DESC LIMIT 10000
SELECT * FROM data WHERE remote LIMIT 0
SELECT "team" AS "team", COUNT(*) AS "count" FROM ( SELECT * FROM data WHERE remote ) AS "virtual_table" GROUP BY "team" LIMIT 100
SELECT CASE WHEN grade > 1 THEN 'senior' ELSE 'junior' END AS "band", COUNT(*) AS "count" FROM "public"."data" WHERE "grade" >= 1 AND LOWER("team") LIKE LOWER('s%') AND "period" IN ('2026-Q2') GROUP BY CASE WHEN grade > 1 THEN 'senior' ELSE 'junior' END LIMIT 50000
