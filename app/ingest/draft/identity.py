"""Tells the columns and values that point at a person. None of them is ever proposed."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from app.core.columns.values import fold
from app.ingest.draft.scales import in_order
from app.ingest.draft.tally import Tally, as_words
from app.ingest.findings import LeftOut

_PERSON = (
    "person|participant|subject|subj|patient|respondent|employee|emp|staff|worker|customer|client"
    "|member|student|pupil|user|candidate|applicant|donor|resident|individual|record|study|case"
)
_PERSON_ID = re.compile(
    rf"\b({_PERSON}) ?(id|identifier|code|key|number|num|nr|no)( \d+)?$|^u?subjid$|\b(ssn|mrn)$"
)
_BARE_PERSON = re.compile(_PERSON)
_ANY_ID = re.compile(
    r"\b([prsu]?id|uuid|guid|identifier|passport|iban|token|seed)( \d+)?$|^id\b|^unnamed 0$"
    r"|^(index|row)$|\b(account|card|badge|payroll|nhs|security|insurance) (number|no)$"
)
_ROLE = (
    "manager|supervisor|doctor|physician|clinician|nurse|teacher|interviewer|enumerator|agent"
    "|contact|parent|guardian|child|spouse|recipient|author|owner|reviewer"
)
_PERSONAL_NAME = re.compile(
    rf"^(name|nom|nombre|naam)( \d+)?$|\b(vorname|nachname|prénom|apellidos?|initials|[fl]name)\b"
    rf"|\b(first|last|full|sur|given|family|middle|maiden|nick|fore|your|{_PERSON}|{_ROLE})"
    r"( s)? ?name( \d+| optional)?$"
)
_NAME_OF_A_THING = re.compile(r"\b(study|subject|record|case) name")
_ROLE_NAME = re.compile(rf"\b({_PERSON}|{_ROLE}|by|who|name)\b")
_ONLY_ROLE = re.compile(
    rf"((who (is|was)|(what is the )?name of|(please )?(select|choose)) )?(your )?(\w+ )?({_ROLE})"
    r"|employee|patient|student|customer|reports to|who do you report to|\w+ed by"
)
# What a tool records of whoever entered a row. Logins and devices have no telling form.
_ACCOUNT = re.compile(
    r"(submitted|created|entered|(last )?(modified|updated|edited)) by"
    r"|device ?id|imei|subscriber ?id|sim ?serial"
)
_COURTESIES = frozenset(("dr", "mr", "mrs", "ms", "prof"))
_PLACE_WORDS = frozenset(
    ("san", "santa", "st", "saint", "são", "port", "fort", "hospital", "school", "college", "road")
)
_FULL_NAME = re.compile(r"[^\W\d_][^\s\d_]*+(?: [^\W\d_][^\s\d_]*+){1,3}")
_GIVEN_NAMES = frozenset(
    re.findall(
        r"\w+",
        """adam ahmed alan alex ali alice amanda amy ana andrea andrew ann anna
        anne anthony barbara ben bob brian carlos carol charles chris christopher claire daniel
        david deborah elena elizabeth emily emma eric eva fatima frank grace hannah hans helen ian
        jack james jan jane jason jean jennifer jessica joe john jose josé joseph juan julia karen
        kate kevin laura linda lisa luis marco maria marie mark martin mary matthew michael michelle
        mike mohammed muhammad nancy olivia omar patricia paul peter pierre priya rachel raj rebecca
        richard robert ryan sam sara sarah sofia sophie stephen steven susan thomas tom wei
        william""",
    )
)
_CONTACT_NAME = re.compile(
    r"\b((tele|cell)?phone|tel|telefon\w*|téléphone|mobile|cell|fax|whatsapp|contact)\b"
)
_PLACE_NAME = re.compile(
    r"\b(latitude|longitude|gps|geopoint)\b|^(lat|lon|lng)$"
    r"|\b(street|home|postal|mailing|your) address\b|^(address|street)( line)?( \d)?$"
)
_POSTCODE_NAME = re.compile(r"\b(zip|zipcode|post(al)? ?code|plz|postleitzahl|code postal|cep)\b")
_CODE_NAME = re.compile(r"\b(id|code|fips)$")
_QUANTITY_OR_GROUP = re.compile(
    r"\b(age|year|month|week|day|hour|minute|second|time|date|duration|score|total|count|amount"
    r"|income|salary|pay|wage|price|cost|rate|weight|height|size|percent|rank|tenure|distance|many"
    r"|much|long|old|value|level|dose|visit|wave|round|item|question|team|site|store|shop|branch"
    r"|region|area|district|county|state|dept|department|school|class|course|ward|clinic|unit|room"
    r"|group|grade|product|sku|model|diagnosis|icd|event|floor|building|office|centre|center)s?\b"
)

_EMAIL = re.compile(r"[^@\s]@[^@\s]+\.\w")
_NETWORK = re.compile(
    r"((1?[0-9]?[0-9]|2[0-5][0-9])\.){3}[0-9*]{1,3}|([0-9a-f]{0,4}:){4,7}[0-9a-f]{1,4}"
)
_HASH = re.compile(r"(?=.*[a-f])[0-9a-f]{8}[0-9a-f-]{8,}|r_[0-9a-z]{15,17}")
_PHONE = re.compile(
    r"(?<![\w.,])(?:\+[0-9]{1,3}(?:[ ()-]{1,2}[0-9]{1,10}){1,5}|\+[0-9]{10,15}"
    r"|\([0-9]{2,5}\) ?[0-9]{3,4}[ .-]?[0-9]{3,4}"
    r"|(?:1[ .-])?[0-9]{3}[.-][0-9]{2,3}[.-][0-9]{4}|[0-9]{3} [0-9]{3} [0-9]{4}"
    r"|0[1-9][0-9]{1,4}[ /-]?[0-9]{3,4}[ -]?[0-9]{3,4}|0[1-9](?:[ .][0-9]{2}){4})(?![\w,])"
)
_DATE = re.compile(r":|^(19|20)\d\d[-/.]|^\d\d?[-/.]\d\d?[-/.]\d{2,4}$|^(\d\d?-)?[a-z]{3}-\d{2,4}$")
_LETTERED_CODE = re.compile(r"([^\W\d]+[-_ ]?)[0-9][-_0-9]*")
_RANDOM_CODE = re.compile(r"(?=.*[0-9])(?=.*[a-z])[0-9a-z_-]{5,}")
_MOST_ROWS_OF_A_PERSON = 50  # on average, for a column that only its values give away


def is_contact(text: str) -> bool:
    """Whether a text holds an e-mail address, a phone number or a network address."""
    key = fold(text[:500])
    return bool(_EMAIL.search(key) or _NETWORK.fullmatch(key) or _holds_phone(key))


def _holds_phone(key: str) -> bool:
    found = _PHONE.search(key)
    return found is not None and sum(map(str.isdigit, found[0])) >= 7


def holds_codes(tally: Tally) -> bool:
    """Whether its numbers, by its name, stand for places or things and are no amounts."""
    if _POSTCODE_NAME.search(tally.words):
        return True
    is_long = any(len(key) > 2 and key.isdecimal() for key in tally.keys)
    return is_long and _CODE_NAME.search(tally.name_words) is not None


def as_personal(tally: Tally, sample: Sequence[pl.Series], position: int) -> LeftOut | None:
    """`tally` has no missing cells. `sample` holds the first rows of all the file's columns."""
    keys, names = tally.keys[:200], (tally.name_words, as_words(tally.heading.title or ""))
    if _mostly(map(_EMAIL.search, keys)) or all(map(_HASH.fullmatch, keys)):
        return as_id(tally)
    digits = (sum(map(str.isdigit, key)) >= 7 and not _DATE.search(key) for key in keys)
    if _mostly(map(is_contact, keys)) or (_CONTACT_NAME.search(tally.words) and _mostly(digits)):
        return _private(tally, "phone numbers or addresses")
    if _PLACE_NAME.search(tally.name_words) and any(map(str.isdigit, keys[0])):
        return _private(tally, "exact places")
    if any(_PERSONAL_NAME.search(name) and not _NAME_OF_A_THING.search(name) for name in names):
        is_full_name = re.search(rf"^name|\b(full|your|{_PERSON}) ?name", tally.name_words)
        return as_id(tally) if is_full_name and len(keys) > 5 else _private(tally, "people's names")
    if _ACCOUNT.fullmatch(tally.name_words):
        return _private(tally, "accounts or devices")
    if _holds_names(tally, names):
        names_each_row = len(keys) > 20 and not re.search(_ROLE, tally.words)
        return as_id(tally) if names_each_row else _private(tally, "people's names")
    if any(_is_named_like_an_id(tally, name) for name in names):
        return as_id(tally)
    if _QUANTITY_OR_GROUP.search(tally.words) or _POSTCODE_NAME.search(tally.words):
        return None
    return as_id(tally) if _repeats_like_an_id(tally, sample, position) else None


def as_id(tally: Tally) -> LeftOut:
    most = int(tally.counts.max())
    if most == 1:
        return LeftOut(name=tally.name, reason="id", detail="It tells the rows apart.")
    usual = int(np.sort(tally.counts)[len(tally.counts) // 2])
    detail = (
        f"It looks like a person's id. A typical person has {usual:,} of the rows, and the most "
        f"is {most:,}. See privacy_unit."
    )
    return LeftOut(name=tally.name, reason="repeated_id", detail=detail, rows_per_person=most)


def _private(tally: Tally, what: str) -> LeftOut:
    detail = f"It seems to hold {what}, which point at people."
    return LeftOut(name=tally.name, reason="id", detail=detail)


def _mostly(signs: Iterable[object]) -> bool:
    found = list(map(bool, signs))
    return 2 * sum(found) >= len(found) > 0


def _holds_names(tally: Tally, headers: Sequence[str]) -> bool:
    given = sum(key in _GIVEN_NAMES for key in tally.keys[:200])
    if given >= max(2, 0.4 * len(tally.keys[:200])):
        return True
    texts = [text.strip() for text in tally.texts[:200] if len(text) < 50]
    shaped = [text for text in texts if _FULL_NAME.fullmatch(text)]
    if 5 * len(shaped) < 4 * len(tally.texts[:200]):
        return False
    if not _mostly(text.istitle() for text in shaped):
        return False
    words = [set(re.findall(r"\w+", fold(text))) for text in shaped]
    # Job titles and the like share their words, and few people share a name.
    are_unlike = 5 * len(set().union(*words)) >= 4 * sum(map(len, words))
    if len(words) > 2 and are_unlike and any(map(_ONLY_ROLE.fullmatch, headers)):
        return True
    known = sum(
        bool(name_parts & (_GIVEN_NAMES | _COURTESIES)) and not name_parts & _PLACE_WORDS
        for name_parts in words
    )
    return known >= (0.15 if _ROLE_NAME.search(tally.words) else 0.4) * len(words)


def _is_named_like_an_id(tally: Tally, name: str) -> bool:
    values, keys = len(tally.counts), tally.keys
    is_coded = _mostly(re.fullmatch(r"([a-z]+ )?[\w-]*[0-9][\w-]*", key) for key in keys)
    is_coded = is_coded and in_order(list(tally.answers)) is None  # bands, such as of staff
    is_long = min(map(len, keys)) > 2
    if _PERSON_ID.search(name) and (values > 2 or (values == 2 and is_long)):
        return True
    if _BARE_PERSON.fullmatch(name) and is_coded and (values > 7 or (values > 1 and is_long)):
        return True
    # `PID` may as well be a party, and `region_id` a code: ids have many values.
    is_varied = values > 20 or values == tally.rows > 2 or (values > 5 and 4 * values >= tally.rows)
    is_of_a_group = _QUANTITY_OR_GROUP.search(name) and 4 * values < tally.rows
    return is_varied and not is_of_a_group and _ANY_ID.search(name) is not None


def _repeats_like_an_id(tally: Tally, sample: Sequence[pl.Series], position: int) -> bool:
    """Many values with a few rows each, in a way that amounts and categories do not come."""
    values, keys = len(tally.counts), tally.keys
    if values < 8 or not values < tally.rows <= _MOST_ROWS_OF_A_PERSON * values:
        return False
    if tally.heading.labels:
        return False
    numbers = tally.cells.text.cast(pl.Int64, strict=False)
    if numbers.has_nulls():
        stems = {found[1] if (found := _LETTERED_CODE.fullmatch(key)) else None for key in keys}
        is_series = len(stems) == 1 and not _QUANTITY_OR_GROUP.search(stems.pop() or "group")
        is_random = len(set(map(len, keys))) == 1 and _mostly(map(_RANDOM_CODE.fullmatch, keys))
        is_random &= not any(map(_DATE.search, keys))
        return (is_series or is_random) and (values >= 20 or _names_people(sample, position))
    low, high = int(numbers.to_numpy().min()), int(numbers.to_numpy().max())
    if low < 0 or 1900 <= low <= high <= 2100 or 19000101 <= low <= high <= 21001231:
        return False
    if high - low < 1.2 * values:  # people were numbered one after the other
        if low >= 1000:
            return True
        return (low <= 1 or low >= 100) and values >= 12 and _names_people(sample, position)
    # So few of the possible numbers occur that they would not repeat by chance.
    is_sparse = high - low > 2 * tally.rows and 2 * (tally.counts > 1).sum() >= values
    is_round = 2 * (numbers % 5 == 0).sum() >= values
    return bool(is_sparse and not is_round and low >= 100 and len(str(low)) == len(str(high)))


def _names_people(sample: Sequence[pl.Series], position: int) -> bool:
    """Whether equal values lie together, or fix another column, or never meet one twice."""
    ids = sample[position].fill_null("")
    people, rows = ids.n_unique(), len(ids)
    if rows - people < 10:
        return False
    if ids.rle_id().n_unique() == people:
        return True
    for column in [*sample[:position], *sample[position + 1 :]][:30]:
        shares = column.value_counts(name="n", normalize=True).to_series(1).to_numpy()
        alike = float(shares @ shares)  # the chance that two rows agree
        pairs = pl.DataFrame({"id": ids, "other": column}).n_unique()
        is_fixed = pairs == people and (rows - people) * (1 - alike) >= 8
        if is_fixed or (pairs == rows and (rows - people) * alike >= 5):
            return True
    return False
