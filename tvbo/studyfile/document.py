"""A TOML file as editors save it, with advice on the usual slips."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**20  # long lists of points or states belong in a table of their own
_SHOWN = 100  # characters of a faulty line
_ADVICE = {
    r"[“”„‘’]": 'Use straight quotes, as in "text".',
    r"[^\S \t]|[\u200b\ufeff]": "It has an unusual or invisible space. Type the line again.",
    r'"[^"]*\\': "Put text with backslashes in single quotes, or write / in paths.",
    r"^[^=\"']*[^\x00-\x7f]": 'Put a name with such letters in quotes, as in "σ" = 1.',
    r"= *[-+]?\d+,\d": "Write a decimal point, and no thousands separator.",
    r"[=,\[] *[-+]?(\.\d|\d+\.(?!\d))": "A number needs a digit on each side of its point.",
    r"= *(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"\{[^}]*$|, *\}": "Keep { … } on one line, with no comma before its end.",
    r"= *(?!true|false)[A-Za-z(]|= *[\d.]+ *[*/^]": "Put text and formulas in quotes.",
    r"^\s*(;|//)": "A comment starts with #.",
}


def read_document(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise ValueError(f"{path} is larger than a study file may be, which is 1 MiB.")
    text = re.sub(r"\r+\n|\r", "\n", _decoded(content))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} has lists or tables nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_explain(error, text)}") from None


def _decoded(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))  # any form of Unicode
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _explain(error: ValueError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.match("Cannot (overwrite|declare)|Duplicate", str(error)):
        advice = "A key or a table may stand only once."
    else:
        code = line.partition("#")[0]
        advice = next((advice for slip, advice in _ADVICE.items() if re.search(slip, code)), "")
    return f", in {line.strip()[:_SHOWN]!r}. {advice}".rstrip()
