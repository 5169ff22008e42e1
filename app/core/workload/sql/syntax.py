"""From text to the syntax tree of one query, and the names of the constructs we refuse."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

from sqlglot import Dialect, Parser, exp
from sqlglot.errors import ParseError, TokenError
from sqlglot.tokenizer_core import Token, TokenType

from app.core.errors import Refusal

MAX_CHARACTERS = 20_000
MAX_DEPTH = 20
# The parser backtracks, and takes exponential time over nested types, arrays or joins. It counts
# the nodes that it builds, but builds none while it tries out types.
_NODES_PER_TOKEN = 10
_MAX_TYPE_DEPTH = 3
_TOO_DEEP = "The SQL is nested too deeply. Flatten it."
_TANGLED = "The SQL is too tangled to read. Remove joins and nested functions."

_OPENERS = {TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE}
_CLOSERS = {TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE}
_FIRST_TOKENS = {TokenType.SELECT, TokenType.WITH, TokenType.L_PAREN}
_TEXTS = {TokenType.STRING, TokenType.IDENTIFIER}
_NUMBER_BEFORE_SIGN = re.compile(r"[0-9.]+[eE][0-9]+(?=[+-])")
_NAME_QUOTES = {"`": "`", "[": "]"}

# sqlglot's warnings quote the statement, and a filter's values must stay out of the logs.
logging.getLogger("sqlglot").addFilter(lambda record: False)

# What a user calls a node or one of its arguments, where sqlglot's own word differs.
_SPOKEN = {
    "withingroup": "WITHIN GROUP",
    "order": "ORDER BY",
    "joins": "JOIN",
    "laterals": "LATERAL",
    "locks": "FOR UPDATE",
    "pivots": "PIVOT",
    "sample": "TABLESAMPLE",
    "select": "A subquery",
    "subquery": "A subquery",
    "query": "A subquery",
    "star": "A bare *",
    "tuple": "A row of values",
    "placeholder": "A parameter",
    "parameter": "A parameter",
    "bitwisexor": "The operator ^",
    "regexplike": "A regular expression",
    "attimezone": "AT TIME ZONE",
}


def invalid(detail: str) -> Refusal:
    return Refusal(detail, code="invalid_sql", field="text")


def unsupported(construct: exp.Expr | str, way_out: str) -> Refusal:
    name = construct if isinstance(construct, str) else _name(construct)
    return Refusal(f"{name} is not supported. {way_out}", code="unsupported_sql", field="text")


def allow_only(node: exp.Expr, arguments: set[str], way_out: str) -> None:
    """Refuse the parts of `node` that the caller will not read, so that none is ignored."""
    for key, value in node.args.items():
        if value and key not in arguments:
            raise unsupported(_spoken(key), way_out)


@contextmanager
def bounded_depth() -> Iterator[None]:
    """A long chain such as `a + b + …` is a deep tree, though it has no parentheses."""
    try:
        yield
    except RecursionError:
        raise invalid(_TOO_DEEP) from None


def bare(node: exp.Expr) -> exp.Expr:
    """The node inside any parentheses."""
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def parse_query(text: str) -> exp.Query:
    if len(text) > MAX_CHARACTERS:
        raise invalid(f"The SQL is longer than {MAX_CHARACTERS:,} characters. Split the query.")
    dialect = Dialect()
    dialect.NULL_ORDERING = "nulls_are_last"
    try:
        text, tokens = _tokenized(dialect, text)
    except TokenError:
        raise invalid("The SQL cannot be read. Close every quote and comment.") from None
    while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
        tokens.pop()
    tokens = _with_quoted_names(tokens, text)
    _mark_top(tokens)
    _check_tokens(tokens)
    parser = dialect.parser(max_nodes=_NODES_PER_TOKEN * len(tokens))
    try:
        statement = parser.parse(tokens, text)[0]
    except ParseError as error:
        raise invalid(_syntax_fault(error)) from None
    except RecursionError:
        raise invalid(_TOO_DEEP) from None
    except Exception:
        # sqlglot builds hundreds of functions, and some trip over arguments they do not expect.
        raise invalid("The SQL cannot be read. Check the arguments of its functions.") from None
    if not isinstance(statement, exp.Query):
        raise unsupported(statement or "This statement", "Send one plain SELECT for each query.")
    return statement


def _tokenized(dialect: Dialect, text: str) -> tuple[str, list[Token]]:
    """sqlglot takes `1e3+1` for one number, so the text gets a space before each such sign."""
    tokens = dialect.tokenize(text)
    numbers = (token for token in tokens if token.token_type == TokenType.NUMBER)
    matches = (_NUMBER_BEFORE_SIGN.match(text, token.start) for token in numbers)
    if not (gaps := [match.end() for match in matches if match]):
        return text, tokens
    stretches = (text[start:end] for start, end in pairwise([0, *gaps, len(text)]))
    return _tokenized(dialect, " ".join(stretches))


def _with_quoted_names(tokens: list[Token], text: str) -> list[Token]:
    """Reads MySQL's `name` and SQL Server's [name] as "name"."""
    kept: list[Token] = []
    opener: Token | None = None
    for token in tokens:
        mark = None if token.token_type in _TEXTS else token.text
        if opener is not None:
            if mark == _NAME_QUOTES[opener.text]:
                name = text[opener.end + 1 : token.start]
                place = token.line, token.col, opener.start, token.end
                kept.append(Token(TokenType.IDENTIFIER, name, *place))
                opener = None
        elif mark in _NAME_QUOTES:
            if kept and kept[-1].token_type == TokenType.ARRAY:
                raise unsupported("ARRAY", "List the values: team IN ('a', 'b').")
            opener = token
        else:
            kept.append(token)
    if opener is not None:
        raise invalid("The SQL cannot be read. Close every quote and comment.")
    return kept


def _mark_top(tokens: list[Token]) -> None:
    """TOP is a keyword only before a number, so a column may still be called `top`."""
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if (
            before.token_type in (TokenType.SELECT, TokenType.DISTINCT, TokenType.ALL)
            and (token.token_type, token.text.upper()) == (TokenType.VAR, "TOP")
            and after.token_type in (TokenType.NUMBER, TokenType.L_PAREN)
        ):
            token.token_type = TokenType.TOP


def _check_tokens(tokens: list[Token]) -> None:
    if not tokens:
        raise invalid("The SQL is empty. Try SELECT COUNT(*) FROM data.")
    if tokens[0].token_type not in _FIRST_TOKENS:
        first = tokens[0].text[:40].upper()
        raise unsupported(f"A statement that starts with {first}", "Start with SELECT or WITH.")
    opens_a_type: list[bool] = []
    for previous, token in pairwise([tokens[0], *tokens]):
        if token.token_type == TokenType.SEMICOLON:
            raise unsupported("A second statement", "Send each SELECT as a query of its own.")
        if token.token_type in _OPENERS:
            opens_a_type.append(previous.token_type in Parser.TYPE_TOKENS)
        elif token.token_type in _CLOSERS:
            del opens_a_type[-1:]
        if sum(opens_a_type) > _MAX_TYPE_DEPTH:
            raise invalid(_TANGLED)
        if len(opens_a_type) > MAX_DEPTH:
            raise invalid(f"Parentheses are nested more than {MAX_DEPTH} deep. Flatten them.")


def _syntax_fault(error: ParseError) -> str:
    if isinstance(error.__cause__, RecursionError):
        return _TOO_DEEP
    if str(error).startswith("Maximum number of AST nodes"):
        return _TANGLED
    place = error.errors[0] if error.errors else {}
    near = f" on line {place['line']}, near {place['highlight'][:40]!r}" if place else ""
    return f"The SQL has a syntax error{near}. Names take double quotes, and text single quotes."


def _name(node: exp.Expr) -> str:
    if isinstance(node, exp.Anonymous):
        return node.name[:40].upper()
    if isinstance(node, exp.Func) and node.key not in _SPOKEN:
        return node.sql_name()
    return _spoken(node.key)


def _spoken(key: str) -> str:
    return _SPOKEN.get(key, key.replace("_", " ").strip().upper())
