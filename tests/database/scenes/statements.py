"""SQL with scalar functions, whose meaning on a bin is worked out again at every reading."""

from datetime import date, timedelta

import numpy as np

COLUMNS = [
    {"name": "city", "type": "category", "values": ["Oslo-N", "oslo-S", "Bergen", "St Olav_2"]},
    {"name": "score", "type": "integer", "min": -6, "max": 9, "nullable": True},
    {"name": "price", "type": "number", "edges": [0, 50, 100], "exact": True},
    {"name": "seen", "type": "date", "min": "2023-12-20", "max": "2024-03-10"},
    {"name": "paid", "type": "boolean"},
]
# The keys, the filter and the aggregated expressions of each workload's statements.
EXPRESSIONS = {
    "numbers": (
        [
            "FLOOR(score / 4) * 4",
            "CEIL(score / 5.0)",
            "ROUND(score / 4.0)",
            "TRUNC(score / 2.5)",
            "score % 3",
            "score DIV 4",
            "SIGN(score) * LEAST(ABS(score), 2)",
            "GREATEST(-score, 3)",
            "FLOOR(SQRT(ABS(score)))",
            "ROUND(LN(NULLIF(ABS(score), 0)))",
            "CEIL(LOG(2, score + 7)) + FLOOR(LOG(score + 7))",
            "SIN(score) > COS(score) OR TAN(score) > PI()",
        ],
        "POWER(score, 2) < 50 AND EXP(score) > 0.01",
        ["score * 2 - 1", "ATAN(score) + ATAN2(score, 2)", "ASIN(score / 10) - ACOS(score / 20)"],
    ),
    "text": (
        [
            "LOWER(LEFT(city, 4))",
            "UPPER(RIGHT(city, 1)) || '!'",
            "SUBSTRING(city, 2, 3)",
            "CONCAT(SPLIT_PART(city, '-', 2), '/', LENGTH(city))",
            "TRIM(REPLACE(city, 'St', ''))",
            "POSITION('o' IN city)",
            "STARTS_WITH(city, 'O') OR ENDS_WITH(city, 'n')",
            "city LIKE '%!_2' ESCAPE '!'",
        ],
        "city ILIKE '%o%' OR city LIKE 'B_r%'",
        ["LENGTH(city)", "POSITION('l' IN city)"],
    ),
    "dates": (
        [
            "DATE_TRUNC('month', seen)",
            "DATE_TRUNC('week', seen + INTERVAL 1 MONTH)",
            "DATE_TRUNC('quarter', seen - 10)",
            "YEAR(seen) * 100 + MONTH(seen)",
            "EXTRACT(DOW FROM seen)",
            "EXTRACT(ISODOW FROM seen) > 5",
            "DATE_PART('week', seen)",
            "STRFTIME(seen, '%b %y')",
            "TO_CHAR(seen, 'YYYY-MM')",
            "seen < MAKE_DATE(2024, 2, 29)",
        ],
        "seen BETWEEN DATE '2023-12-25' AND DATE '2024-03-31' - INTERVAL 1 MONTH",
        ["seen - DATE '2024-01-01'", "EXTRACT(DOY FROM seen) % 7", "DAY(seen)"],
    ),
    "cases and casts": (
        [
            "CASE WHEN score < 0 THEN 'low' WHEN score < 5 THEN 'mid' ELSE 'high' END",
            "CASE city WHEN 'Bergen' THEN 1 WHEN 'Oslo-N' THEN 2 END",
            "IIF(paid, 'yes', 'no')",
            "COALESCE(score, 0) IN (0, 1, 2)",
            "score IS DISTINCT FROM 3",
            "CAST(score / 4 AS INTEGER)",
            "CAST(score / 8 AS DECIMAL(3, 1)) > 0.3",
            "LEFT(CAST(score AS TEXT), 1) = '-'",
            "TRY_CAST(RIGHT(city, 1) AS INTEGER)",
            "CAST(score AS BOOLEAN)",
        ],
        "CASE WHEN paid THEN TRUE ELSE score IS NOT NULL END",
        ["CAST(paid AS INTEGER)", "CASE WHEN paid THEN 3 ELSE -1 END"],
    ),
    "exact values": (
        ["FLOOR(price / 25) * 25", "ROUND(price / 40)", "price * 2 + 1 > 67"],
        "price >= 12.5",
        ["price * 1.25 + 3", "price * price"],
    ),
}
GROUPINGS = [
    "SELECT city, paid, COUNT(*) AS n, AVG(price) AS price FROM data "
    "GROUP BY ROLLUP(city, paid) ORDER BY 1, 2",
    "SELECT paid, score > 0 AS good, COUNT(*) FROM data GROUP BY CUBE(1, 2) ORDER BY 1, 2, 3",
    "SELECT city, COUNT(*) FILTER (WHERE paid) / COUNT(*) AS rate FROM data GROUP BY 1 ORDER BY 1",
    "SELECT paid, MEDIAN(score) AS m, STDDEV(price) AS sd, VAR_POP(score) AS v FROM data "
    "GROUP BY 1 ORDER BY 1",
]
PAID = "SELECT city, SUM(CASE WHEN paid THEN price ELSE 0 END) AS paid FROM data GROUP BY city"


def made_up_rows():
    random = np.random.default_rng(2)
    lines = ["city,score,price,seen,paid"]
    for row in range(1500):
        city = random.choice(COLUMNS[0]["values"], p=[0.4, 0.3, 0.2, 0.1])
        score = "" if row % 13 == 0 else random.integers(-6, 10)
        seen = date(2023, 12, 20) + timedelta(int(random.integers(82)))
        lines.append(f"{city},{score},{random.uniform(0, 100):.2f},{seen},{random.random() < 0.4}")
    return "\n".join(lines)


def statements_of(keys, condition, arguments):
    by_keys = [f"SELECT {key} AS k, COUNT(*) AS n FROM data GROUP BY 1 ORDER BY 1" for key in keys]
    return by_keys + [
        f"SELECT SUM({argument}) AS total, AVG({argument}) AS mean FROM data WHERE {condition}"
        for argument in arguments
    ]


def play(api, record):
    declared = {"columns": COLUMNS, "max_rows": 1500, "budget": {"epsilon": 8, "delta": 1e-6}}
    for texts in [GROUPINGS, *(statements_of(*parts) for parts in EXPRESSIONS.values())]:
        dataset = api.new_dataset(made_up_rows(), **declared)
        workload = api.new_workload(dataset, [{"type": "sql", "text": text} for text in texts])
        record.workload(workload)
        record.release(api.ready_release(workload, share=0.8))
        record.leave_measured(workload, share=0.1)
        for text in texts:
            record.ask(f"/v1/datasets/{dataset}/sql", {"text": text})
    dataset = api.new_dataset(made_up_rows(), **declared)
    record.release(api.ready_release(api.new_workload(dataset, [{"type": "sql", "text": PAID}])))
