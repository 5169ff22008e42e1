import json
import random
from datetime import date, timedelta

import pytest

from tests.ingest.files import CLEAN, NAMES, ROWS, as_csv, drafted, read, true_counts, workbook

LENIENT = {"name", "nullable", "out_of_range", "unreadable"}
EXACT = {"exact": True}


def proposal(cells, name="x", **options):
    lines = [f"{name};team", *(f"{cell};a" for cell in cells)]
    draft, _ = drafted("\n".join(lines), header=True, **options)
    if draft.left_out:
        return draft.left_out[0].reason
    return draft.columns[0].model_dump(mode="json", exclude_defaults=True, exclude=LENIENT)


def days(count, step, pattern="%Y-%m-%d"):
    return [f"{date(2018, 3, 9) + timedelta(step * i):{pattern}}" for i in range(count)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([23, 67, 41, "NA"], {"min": 10, "max": 80}),
        ([1, 2, 3] * 5, {"min": 1, "max": 3}),
        ([0, 1, 2] * 5 + [7], {"min": 0, "max": 10}),
        (["0,31", "0,48"], {"edges": [edge / 100 for edge in range(31, 51)], **EXACT}),
        ([*range(20, 90, 2), 200, 400], {"edges": [0, 50, 100, 200, 500], **EXACT}),
        (["Yes", "no", "Y"], {}),
        (["b", "B ", "b", "a10", "a9"], {"values": ["a9", "a10", "b"]}),
        (["01234", "10115"], {"values": ["01234", "10115"]}),
        (
            days(30, 20, "%d/%m/%y"),
            {"min": "2018-01-01", "max": "2020-12-31", "unit": "month", **EXACT},
        ),
        (days(3, 1), {"min": "2018-03-01", "max": "2019-03-31", "unit": "week", **EXACT}),
        (["1/2/2018", "3/4/2018"], "ambiguous"),
        (["1,234", "5,678"], "ambiguous"),
        (["", "NA"], "empty"),
        (range(1, 50), "id"),
        ([f"user{i}@example.org" for i in range(3)], "id"),
        ([f"I think {i} things" for i in range(40)], "free_text"),
        ([*range(20, 60), "Unknown", "??"], {"min": 10, "max": 70, "aliases": {"Unknown": None}}),
    ],
)
def test_proposals(cells, expected):
    assert proposal(cells) == expected


def test_an_id_is_known_by_its_name_only_if_it_has_many_values():
    assert proposal([i // 2 * 7 for i in range(60)], "patientId") == "repeated_id"
    assert proposal([0, 1, 2] * 20, "PID") == {"min": 0, "max": 2}


@pytest.mark.parametrize(
    "scale",
    [
        "Strongly disagree|Somewhat disagree|Neither agree nor disagree|"
        "Somewhat agree|Strongly agree",
        "Disagree strongly|Tend to disagree|Tend to agree|Agree strongly",
        "Very dissatisfied|Dissatisfied|Neutral|Satisfied|Very satisfied",
        "Not at all likely|Not so likely|Somewhat likely|Very likely|Extremely likely",
        "Very difficult|Difficult|Neither easy nor difficult|Easy|Very easy",
        "Much worse|Somewhat worse|About the same|Somewhat better|Much better",
        "Never|Rarely|Sometimes|Often|Always",
        "Never|Less than once a month|Monthly|A few times a month|"
        "Once a week|2-3 times a week|Daily",
        "Poor|Fair|Good|Very good|Excellent",
        "None at all|A little|A moderate amount|A lot|A great deal",
        "Monday|Tuesday|Wednesday|Thursday|Friday",
        "Januar|Februar|März|April",
        "Under 18|18-24|25 – 34|35 to 64|65+",
        "Less than $20k|$20k-$49k|$50-99k|$100k to $1m|More than $1m",
        "Just me|Fewer than 10 employees|10-249 employees|1,000 or more employees",
        "Less than 6 months|6 months to 1 year|1-2 years|3 to 10 years|Over 10 years",
        "Less than a year|One to two years|More than two years",
        "Under 15 minutes|15-30 mins|30 minutes to 1 hour|More than an hour",
        "under_18|18_24|65_plus",
        "strongly_disagree|disagree|agree|strongly_agree",
        "No, not at all rude|Yes, somewhat rude|Yes, very rude",
        "None|1|2|3|4 or more",
        "Small (1-49)|Mid-sized (50-249)|Enterprise (250+)",
        "1 - Awful|2 - So-so|3 - Superb",
    ],
)
def test_scales_and_bands_are_in_their_own_order(scale):
    values, others = scale.split("|"), ["Don't know", "Prefer not to say"]
    expected = {"values": values, "ordered": True, "off_scale": others}
    assert proposal([*others, *values] * 6) == expected


@pytest.mark.parametrize(
    "values",
    ["Employed|Unemployed", "Iceland|Iran|Iraq|Ireland", "A+|A-|AB+", "C|C#|C++", "Team 1|Team 2"],
)
def test_other_categories_are_neither_ordered_nor_merged(values):
    first, *rest = values = values.split("|")
    assert proposal([first] * 60 + rest * 4) == {"values": values}


def test_a_scale_keeps_its_rare_points_and_gains_those_that_no_one_chose():
    cells = ["Agree", "Strongly agree", "Neutral"] * 9 + ["Disagree", "meh", "ask my boss"]
    expected = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
    assert proposal(cells)["values"] == expected
    assert len(proposal(["Jan", "Feb", "Mar"] * 5)["values"]) == 12


def test_typed_answers_are_merged_and_rare_ones_are_kept_back():
    typed = ["full time", "Part-tmie", "I am the CEO", "call 555-555-0100", "zero hours"]
    draft, table = drafted("\n".join(["contract", *["Full-time", "Part-time"] * 20, *typed]))
    (column,) = draft.columns
    assert column.values == ["Full-time", "Part-time"]
    assert column.aliases == {"full time": "Full-time", "Part-tmie": "Part-time"}
    assert draft.rare_values[0].withheld == ["I am the CEO", "zero hours"]
    assert table.counts[0].tolist() == [21, 21, 3, 0]


def test_a_code_for_a_skipped_question_is_missing_and_spoils_no_scale():
    expected = {"values": ["Never", "Often"], "ordered": True, "aliases": {"-99": None}}
    assert proposal(["Often", "Never", "-99"] * 9) == expected


def test_rare_bands_are_declared():
    bands = ["6 months to 1 year", "1-2 years", "3-5 years", "10 or more years"]
    assert proposal(bands + bands[1:3] * 30)["values"] == bands


def test_typed_numbers_get_aliases():
    typed = {"6 months": 0, "More than 30 years": 31, "about 7": 7, "twenty-one": 21, "idk": None}
    found = proposal(
        [*range(1, 26)] * 3 + [*typed, "5-10", "3 since my divorce from Kim"], "Years in the job"
    )
    assert found["aliases"] == typed
    ends = proposal(["1 - Poor", 2, 3, 4, "5 - Great"] * 6)
    assert ends == {"min": 1, "max": 5, "aliases": {"1 - Poor": 1, "5 - Great": 5}}


@pytest.mark.parametrize(
    ("name", "bulk", "strays"),
    [
        ("age", range(18, 80), [-29, 329, 99999999999]),
        ("x", [*range(1, 6)] * 6, [99] * 8),
        ("x", [*range(0, 60, 2)], [-99, 8000]),
        ("born", range(1950, 2000, 2), [85, 19999]),
    ],
)
def test_stray_values_are_named_and_set_no_bound(name, bulk, strays):
    draft, table = drafted("\n".join(map(str, [name, *bulk, *strays])))
    (column,) = draft.columns
    assert (column.min, column.max) == tuple(proposal(bulk, name)[end] for end in ("min", "max"))
    assert all(f"'{stray}'" in " ".join(draft.warnings) for stray in strays)
    assert table.counts[0][-1] == len(strays)


@pytest.mark.parametrize("seed", range(5))
def test_a_heavy_tail_is_kept(seed):
    chance = random.Random(seed)
    for draw in (lambda: chance.lognormvariate(10, 1.5), lambda: 2e4 * chance.paretovariate(1.5)):
        amounts = [round(draw()) for _ in range(500)]
        assert proposal(amounts)["edges"][-1] > max(amounts)


@pytest.mark.parametrize(
    "ids",
    [
        range(1, 41),
        range(5001, 5041),
        random.Random(0).sample(range(10**5, 10**6), 40),
        [f"K{i:03}" for i in range(40)],
        [f"{i * 7919 % 46656:05x}q" for i in range(40)],
    ],
)
def test_an_id_that_repeats_is_noticed_whatever_its_name_and_order(ids):
    lines = [f"{each},{visit}" for each in ids for visit in range(3)]
    random.Random(0).shuffle(lines)
    draft, _ = drafted("\n".join(["zork,n", *lines]))
    assert [(each.reason, each.rows_per_person) for each in draft.left_out] == [("repeated_id", 3)]


@pytest.mark.parametrize("span", [(1, 30), (0, 100), (18, 90), (100, 180), (1990, 2020), (1, 9999)])
def test_amounts_that_repeat_by_chance_are_no_ids(span):
    chance = random.Random(1)
    lines = [f"{chance.randint(*span)},{chance.choice('ab')}" for _ in range(300)]
    assert not drafted("\n".join(["zork,n", *lines]))[0].left_out


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("x", ["+44 20 7946 0001", "+44 20 7946 0002"]),
        ("x", ["07700 900123", "07700 900456"]),
        ("Mobile", ["5555550100", "5555550199"]),
        ("x", ["a@example.org", "b@example.org", "none"]),
        ("x", ["192.0.2.1", "192.0.2.77"]),
        ("LocationLatitude", ["59.91", "60.39"]),
        ("RecipientFirstName", ["Xo", "Yu"]),
        ("What is your name?", ["Xo", "Yu"]),
        ("Manager", ["Xo, Yu", "Ab, Cd", "Ef, Gh"]),
        ("Who is your line manager?", ["Xo Yu", "Ab Cd", "Ef Gh"]),
        ("Who helped most?", ["Sarah", "John", "Xo"]),
        ("_submitted_by", ["xyu", "acd"]),
        ("deviceid", ["collect:aXk29f", "collect:Lm3Tt0"]),
        ("Reports to", ["Mary Major", "John Doe", "Xo Yu"]),
    ],
)
def test_what_points_at_people_is_left_out_however_often_it_comes(name, cells):
    assert proposal(cells * 20, name) in ("id", "repeated_id")


def test_next_quarters_ordinary_file_loads_with_warnings():
    lines = [f"{20 + i},{'AB'[i % 2]},{i % 5 + 1},yes,2024-03-{i % 28 + 1:02}" for i in range(41)]
    draft, _ = drafted("\n".join(["age,role,score,remote,sent", *lines]))
    later = "age,role,score,remote,sent\n61,C,,maybe,2024-06-01\n95,,9,,2031-01-01\n"
    table = read(later, draft.columns)
    labels = [
        list(map(c.label, codes)) for c, codes in zip(draft.columns[:4], table.codes, strict=False)
    ]
    assert labels == [["61", "70"], ["(other)", None], [None] * 2, [None] * 2]
    assert table.codes[4] == pytest.approx(
        [date(2024, 6, 1).toordinal(), float("nan")], abs=0, nan_ok=True
    )
    assert len(table.warnings) == 4


def test_only_a_scale_has_no_bin_for_other_answers():
    draft, table = drafted("team,view\n" + "a,Agree\nb,Disagree\n" * 10 + "me,Agree\n")
    assert [column.out_of_range for column in draft.columns] == ["other", "missing"]
    assert true_counts(draft, table)["team"] == {"a": 10, "b": 10, "(other)": 1}


@pytest.mark.parametrize(
    "cells",
    [
        [""] * 40 + ["Kim shouts", "my wheelchair"],
        [""] * 40 + ["Kim", "Kim", "no"],
        [""] * 40 + ["1. Kim shouts", "2. more pay"],
        [""] * 40 + ["Saw;Drill", "Drill", "Saw", "Drill;Saw", "Saw;ask Kim"],
        [f"team {i}" for i in range(12)] * 3 + ["with Kim"],
        ["a", "b", "a", "I only stay because of Kim"],
        ["Agree", "Disagree"] * 20 + ["Not sure, ask Kim"],
        ["Agree", "Disagree"] * 20 + ["Other (Kim)"],
        ["Poor", "Fair"] * 20 + ["Good (since Kim left)"],
        ["1 - Poor", "2 - Fair"] * 20 + ["3 since Kim left"],
        [*range(4, 30)] * 2 + ["3 since Kim left", "idk, ask Kim", "5 with Kim"],
    ],
)
def test_what_few_people_typed_is_never_proposed(cells):
    draft, table = drafted(as_csv([["x", "n"], *([cell, "a"] for cell in cells)]))
    assert table.rows == len(cells)
    assert not any("Kim" in column.model_dump_json() for column in draft.columns)


@pytest.mark.parametrize("last", ["tools[other]", "tools[SQ3]"])
def test_a_typed_answer_does_not_name_an_option(last):
    rows = [["Saw" * (i % 2), "Drill" * (i % 3 > 0), "Kim's" * (i == 6)] for i in range(30)]
    draft, _ = drafted(as_csv([["tools[SQ1]", "tools[SQ2]", last], *rows]))
    assert [column.choice.option for column in draft.columns] == ["Saw", "Drill", last[6:-1]]


def test_it_warns_of_what_becomes_public_and_never_counts_rows():
    draft, _ = drafted("job\n" + "nurse\n" * 137 + "astronaut\n")
    assert "public" in draft.warnings[0]
    assert [(rare.column, rare.values) for rare in draft.rare_values] == [("job", ["astronaut"])]
    assert not any(count in draft.model_dump_json() for count in ("137", "138"))


def test_the_order_of_the_rows_leaves_no_trace():
    header, *lines = CLEAN.splitlines()
    drafts = set()
    for seed in range(4):
        random.Random(seed).shuffle(lines)
        drafts.add(drafted("\n".join([header, *lines]))[0].model_dump_json())
    assert len(drafts) == 1


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        "Staff list\nExported,2024-01-01\n\n" + CLEAN + "Total,85,101246.5,,\n",
        "Staff list,,,,\n,,Terms,,Place\n" + CLEAN,
        CLEAN.replace(",", "\t").encode("utf-16"),
        workbook({"notes": [["Read me"]], "staff": [["Staff list"], [], NAMES, *ROWS]}),
        json.dumps([dict(zip(NAMES, row, strict=True)) for row in ROWS], default=str),
    ],
    ids=["clean", "titles", "two headers", "utf-16", "xlsx", "json"],
)
def test_the_header_is_found_with_no_declaration_to_go_by(data):
    draft, table = drafted(data)
    assert [column.name for column in draft.columns] == NAMES
    assert (table.rows, draft.columns[3].type, draft.columns[4].type) == (4, "date", "boolean")


def test_a_file_with_no_header_gets_numbered_columns():
    draft, table = drafted("".join(f"{i}, {'ab'[i % 2]}, {i % 3}\n" for i in range(30)))
    assert ([column.name for column in draft.columns], table.rows) == (["column_2", "column_3"], 30)


def test_repeated_names_are_left_out():
    draft, _ = drafted("a,A,b\n1,2,3\n")
    assert [each.reason for each in draft.left_out] == ["bad_name"] * 2


def test_a_file_of_no_sound_encoding_is_uploaded_as_it_was_drafted():
    draft, table = drafted(b"a,b\nx\xfb\xfb\xfb\xfb\xfb\x90,1\nCaf\xc3\xa9,2\n")
    assert (len(draft.columns), table.rows) == (2, 2)


def test_other_scripts_are_detected():
    text = "город;ответ\n" + "Москва;согласен полностью\nНовосибирск;затрудняюсь ответить\n" * 5
    assert drafted(text.encode("cp1251"))[0].columns[0].name == "город"


@pytest.mark.parametrize(
    ("name", "rows", "left_out"),
    [
        ("PUMS.csv", 1000, []),
        ("PUMS_dup.csv", 1948, ["pid"]),
        ("PUMS_null.csv", 1948, ["pid"]),
        ("adult.csv", 48_842, []),
        ("adult-raw-2000.data", 2000, []),
        ("anes96.csv", 944, []),
        ("hr_attrition.csv", 1470, ["EmployeeNumber"]),
        ("masculinity_survey.csv", 1615, ["column_1"]),
        ("dpbench/hepth.txt", 4096, []),
    ],
)
@pytest.mark.slow
def test_public_tables_load_under_their_own_drafts(shared, name, rows, left_out):
    draft, loaded = drafted((shared / "data" / name).read_bytes())
    assert (loaded.rows, [each.name for each in draft.left_out]) == (rows, left_out)


def test_a_spreadsheets_dates_are_no_amounts():
    assert proposal([45356.375, 45377.5], "StartDate") == "ambiguous"
    assert proposal([45356.375, 45377.5], "StartDate", epoch="excel")["min"] == "2024-03-01"


@pytest.mark.parametrize(
    "values",
    [
        ["Dr", "Mr", "Ms"],
        ["San Jose", "San Juan"],
        ["b", "Donaudampfschifffahrtsgesellschaftskapitän 1"],
    ],
)
def test_places_and_long_words_are_no_names(values):
    assert proposal(values * 5)["values"] == values
