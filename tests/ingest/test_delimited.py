import pytest

from tests.ingest.files import AGE, CLEAN, CODES, PAY, STAFF, TEAM, codes, read, refusal

HEADER, _, BODY = CLEAN.partition("\n")


def parted_by(mark):
    return CLEAN.replace(",", mark).replace(f"Café{mark}", "Café,")


def each_line(pattern):
    return "".join(pattern.format(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "mac roman": CLEAN.encode("mac-roman"),
    "a stray byte": CLEAN.encode().replace("é".encode(), b"\xe9"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": CLEAN.replace("true\n", "true\r").replace("false\n", "false\r\n"),
    "no final newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    **{repr(mark): parted_by(mark) for mark in (";", "\t", "|", ", ", " ; ", "^")},
    **{
        repr(mark): CLEAN.replace(",,", ",NA,").replace(",", mark).replace(f"é{mark}", "é,")
        for mark in (" ", "   ")
    },
    "sep line": "sep=;\r\n" + parted_by(";"),
    "quoted header": '"team","age",\'pay\',\'joined\',"remote"\n' + BODY,
    "single quotes": CLEAN.replace('"', "'").replace("sales", "'sales'"),
    "titles": "Staff, all of it\n\nExported;today\n" + CLEAN,
    "title that is a name": "Age,,,,\n,,,,\n" + CLEAN,
    "commented header": "# made by hand\n#" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("true\n", "true\n\n  \n,,,,\n") + ",,\n\n",
    "rows of delimiters": CLEAN.replace("false\n", "false\n,,,,\n"),
    "trailing columns": each_line("{},,"),
    "trailing in the header": HEADER + ",,\n" + BODY,
    "trailing in the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing in some rows": CLEAN.replace("true\n", "true,,\n"),
    "unnamed first column": "," + HEADER + "\n" + each_line("7,{}").partition("\n")[2],
    "undeclared columns": each_line('x,x,{},"two\nlines"'),
    "stray quotes": each_line('5" disk,{},"Big" Joe'),
    "backslashes": each_line('"a \\"b\\", c",{}'),
    "zlib's first bytes": each_line("x^,{}"),
    "case and spaces": CLEAN.upper().replace("AGE", " Age\u00a0").replace(", Z", ",\u00a0 Z"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "no header": BODY,
    "totals": CLEAN + "Total,85,101246.5,,\n",
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_reads_as_the_clean_file(form):
    assert codes(SAME[form]) == CODES


def test_columns_may_come_in_any_order():
    assert codes(CLEAN, STAFF[::-1]) == CODES[::-1]


def test_the_reply_says_what_was_detected_and_that_can_be_sent_back():
    text = "Report\n\nnote;team;age\nx;sales;20\n".encode("utf-16")
    detected = read(text, [TEAM, AGE]).detected
    assert (detected.encoding, detected.delimiter, detected.skip_rows) == ("utf-16", ";", 2)
    assert detected.ignored_columns == ["note"]
    again = detected.model_dump(exclude={"columns", "ignored_columns"})
    assert read(text, [TEAM, AGE], **again).detected == detected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (parted_by("!"), {"delimiter": "!"}),
        (CLEAN.encode("cp500"), {"encoding": "cp500"}),
        (f"{HEADER}\n-,years,EUR,-,-\n{BODY}", {"skip_after_header": 1}),
        (CLEAN + "\nSource: payroll\nPrinted today\n", {"skip_footer": 2}),
        ('"Staff of 2018\n' + CLEAN, {"skip_rows": 1}),
        (CLEAN + CLEAN, {"skip_rows": 5}),
        ("a,b,c,d,e\n" + BODY, {"names": HEADER.split(","), "header": True}),
        (BODY.replace("\n", ",x\n"), {"names": [*HEADER.split(","), "other"]}),
    ],
)
def test_overrides(text, options):
    assert codes(text, **options) == CODES


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "gb18030", "cp932"])
def test_the_declared_values_choose_the_code_page(encoding):
    word = {"cp1250": "Plzeň", "cp1251": "Москва", "gb18030": "北京", "cp932": "表示"}[encoding]
    column = TEAM | {"values": ["x", word]}
    assert codes(f"team\n{word}\nx\n".encode(encoding), [column]) == [[1, 0]]


@pytest.mark.parametrize(
    ("text", "code", "said"),
    [
        (CLEAN.replace("21,,", "21,"), "ragged_row", "line 4"),
        (CLEAN.replace(",false\n", "\n"), "ragged_row", "'remote'"),
        (CLEAN.replace("12,", "1,2,").replace("21,,", "21,"), "ragged_row", "lines 2 and 4"),
        (HEADER + "\n" + BODY.replace("\n", ",x\n"), "ragged_row", "lines 2, 3, 4 and 5"),
        (CLEAN.replace('ich"', "ich"), "unreadable_file", "line 3"),
        (CLEAN.replace("age", "aeg"), "missing_column", "'age'"),
        ("a,b,c,d,e\n" + BODY, "missing_column", "'team'"),
        (each_line("{},20").replace("remote,20", "remote, AGE"), "duplicate_column", "2 and 6"),
        (
            '\n\nx,"a\nb"\n' + CLEAN.replace(",23,", ",,"),
            "missing_value",
            "'age' has a missing value on line 7",
        ),
        ("", "unreadable_file", "empty"),
        (bytes(range(256)), "unreadable_file", "not text"),
        (b"%PDF-1.7", "unreadable_file", "PDF"),
        (CLEAN.encode("utf-16")[:-1], "unreadable_file", "not valid utf-16"),
        (
            "--x\r\nContent-Disposition: form-data\r\n\r\n" + CLEAN,
            "unreadable_file",
            "--data-binary",
        ),
    ],
)
def test_refusals_name_the_place(text, code, said):
    assert said in refusal(code, text)


def test_a_stray_delimiter_before_a_blank_last_cell_is_not_a_trailing_one():
    text = "age,pay,note\n20,5,\n21,1,234,\n22,7,late\n"
    assert "line 3" in refusal("ragged_row", text, [AGE, PAY])


def test_more_rows_than_the_bound():
    assert read(CLEAN, max_rows=4).rows == 4
    assert "from line 5 on" in refusal("too_many_rows", CLEAN, max_rows=3)


@pytest.mark.parametrize("text", [HEADER, HEADER + "\n", HEADER + "\r\n\r\n", "[]"])
def test_a_header_alone_is_a_table_of_no_rows(text):
    table = read(text)
    assert (table.rows, table.counts[1].tolist()) == (0, [0, 0, 0, 0])


def test_an_empty_line_is_a_missing_value_only_in_a_file_of_one_nullable_column():
    assert codes("pay\n5\n\n7\n\n", [PAY]) == [[0, 3, 0]]
    assert codes("age\n20\n\n21\n", [AGE]) == [[0, 1]]
    assert "line 3" in refusal("missing_value", 'age\n20\n""\n21\n', [AGE])


def test_rows_with_no_declared_value():
    text = "id,pay\n1,\n,\n2,5\n"
    table = read(text, [PAY])
    assert table.codes[0].tolist() == [3, 0]
    assert "keep_empty_rows" in table.warnings[0]
    assert codes(text, [PAY], keep_empty_rows=True) == [[3, 3, 0]]


def test_one_column_may_hold_commas():
    assert codes("pay\n1234,5\n7\n", [PAY]) == [[1, 0]]
    assert codes("team\nCafé, Zürich\nsales\n", [TEAM]) == [[1, 0]]


def test_a_total_that_is_a_declared_value_is_data():
    column = TEAM | {"values": ["part", "total"]}
    assert codes("team,age\npart,20\nTotal,21\n", [column, AGE]) == [[0, 1], [0, 1]]


def test_a_name_spelt_otherwise_is_matched_with_a_warning():
    table = read("Age in years\n20\n", [AGE | {"name": "age_in_years"}])
    assert "'Age in years' as 'age_in_years'" in table.warnings[0]
    refusal("missing_column", "q11,x\n20,y\n", [AGE | {"name": "q1_1"}])


def test_a_value_that_equals_a_name_does_not_make_a_header():
    place = {"name": "remote", "type": "category", "values": ["office", "remote"]}
    assert codes("20,office\n21,remote\n22,office\n", [AGE, place]) == [[0, 1, 2], [0, 1, 0]]
