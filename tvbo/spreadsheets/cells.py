"""What a cell holds: a number in any country's spelling, text, or nothing."""

import math
import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class Unreadable:
    """A workbook's cell that is neither a number nor text."""

    why: str


Cell = str | float | Unreadable

_PADDING = " \t\r\n\0\xa0\u2009\u202f\u200b\u3000\ufeff"
_MISSING = {"", "-", "–", "—", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "none", "null"}
# As spreadsheets write them in English, German, French, Spanish, Italian and Dutch.
_WORDS = (
    dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0)
    | dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0)
    | {sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")}
)
_SIGNS = str.maketrans("−–－＋．，％’\xa0\u2009\u202f", "---+.,%'   ")
_SPELLINGS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?![ed]))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[ed](?P<power>[-+]?\d{{1,4}}))?(?P<percent> ?%)?"
    )
    for mark, other in (".,", ",.")
}
# A spreadsheet would run such text as a formula, or make a number or a date of it.
_CONVERTED = re.compile(r"[=+\-@＝＋－＠].*|[.,(]?\d[-+\d.,:/%)e ]*", re.DOTALL | re.IGNORECASE)


def readings(cell: Cell) -> dict[str, float]:
    """The cell's number by decimal mark: `1.234` has two, `1.5` has one, and text has none."""
    if not isinstance(cell, str):
        return {} if isinstance(cell, Unreadable) else dict.fromkeys(_SPELLINGS, cell)
    text = cell.strip(_PADDING).translate(_SIGNS).lower()
    if text in _WORDS:
        return dict.fromkeys(_SPELLINGS, _WORDS[text])
    found = {}
    for mark, spelling in _SPELLINGS.items():
        if parts := spelling.fullmatch(text):
            whole = parts["whole"].replace(parts["gap"] or " ", "")
            power = int(parts["power"] or 0) - 2 * bool(parts["percent"])
            found[mark] = float(f"{parts['sign']}0{whole}.{parts['fraction'] or 0}e{power}")
    return found


def is_empty(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip(_PADDING)


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or says that it has no value."""
    if isinstance(cell, str):
        return cell.strip(_PADDING).lower() in _MISSING
    return isinstance(cell, float) and math.isnan(cell)


def as_text(cell: Cell) -> str:
    """The cell without its padding, or the very text that `guarded` was given."""
    if isinstance(cell, Unreadable):
        return ""
    if not isinstance(cell, str):
        return str(cell)
    return cell[1:] if guarded(cell[1:]) == cell else cell.strip(_PADDING)


def guarded(text: str) -> str:
    """With an apostrophe in front, if the text would otherwise not stay as it is."""
    bare = text.lstrip("'")
    changes = bare != bare.strip(_PADDING) or _CONVERTED.fullmatch(bare) or readings(bare)
    return "'" + text if changes else text


def folded(text: str) -> str:
    """What stays of a name, whatever its letter case, spacing and form of accents."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text).casefold())
