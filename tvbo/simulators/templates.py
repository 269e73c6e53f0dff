"""Text with `{name}` fields: a solver's input deck, or one of its arguments."""

import codecs
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from tvbo.notices import warn
from tvbo.simulators.numbers import fit_number, parse_number

# A name may hold undecoded bytes (surrogates), so that such a field is refused and not overlooked.
_NAME = r"(?!\d)[\w\udc80-\udcff]+"
_PYTHON_SPEC = r"(?:[^{}]?[<>=^])?[-+ ]?z?#?(?P<width>\d*)(?:\.\d+)?[deEfFgG]?"
_FITTED_SPEC = r"(?:fit|nastran)(?P<columns>[1-9]\d*)"
_FIELD = re.compile(
    rf"(?P<escape>\{{)?\{{(?P<name>{_NAME})(?::(?P<spec>{_FITTED_SPEC}|{_PYTHON_SPEC}))?\}}"
    r"(?(escape)\})"
)
# A name with a format of Fortran or C, such as {E:F10.3} or {E:%g}, or with stray spaces.
_NEAR_FIELD = re.compile(
    rf"(?<!\{{)\{{ *(?P<name>{_NAME}) *"
    r"(?P<spec>: *(?:%[-+.\w]+|fit|nastran|\(?\d?[A-Za-z]{0,7}[-+]?[.,]?\d[.,\w]*\)?))? *\}"
)
_BYTE_ORDER_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WIDEST = 1000  # characters; more is a slip of the keyboard, and could fill the memory


class TemplateError(ValueError):
    """A field cannot hold its value. That says nothing about the structure."""


@dataclass(frozen=True)
class Field:
    name: str
    spec: str  # empty for full precision
    width: int | None
    place: str  # such as "line 3 of job.inp"

    def __str__(self) -> str:
        return f"{{{self.name}{':' * bool(self.spec)}{self.spec}}} in {self.place}"

    def write(self, value: Any) -> str:
        """A number, a label, or an array with one value on each line."""
        if np.ndim(value):
            return "\n".join(map(self.write, value))
        if isinstance(value, Integral) and not self.spec:  # a solver reads a seed or a count so
            return str(int(value))
        is_label = value is None or isinstance(value, str)
        text = self._label(str(value)) if is_label else self._format(float(value), self.spec)
        if self.width and len(text) > self.width:  # it would shift later columns
            raise TemplateError(f"{text} is too wide for the field {self}")
        return text

    def as_read(self, value: float) -> float:
        """The value that a solver reads from this field."""
        unpadded = re.sub(r"^.?[<>=^]", "", self.spec)
        return parse_number(self._format(float(value), unpadded))

    def _label(self, text: str) -> str:
        if not re.fullmatch(r"(.?[<>^])?\d*", self.spec):
            raise TemplateError(f"the field {self} has a format for numbers, but {text!r} is text")
        return format(text, self.spec)

    def _format(self, value: float, spec: str) -> str:
        if self.width and spec.startswith(("fit", "nastran")):
            return fit_number(value, self.width, exponent_letter=spec.startswith("fit"))
        return format(value, spec)


class Template:
    """Its fields are checked at once, so that none can fail in mid-study.

    Attributes: `text`, and its `fields` in order. `name` says in messages where the text is from.
    """

    def __init__(self, text: str, name: str) -> None:
        self.text, self.name = text, name
        self._pieces: list[str | Field] = []
        end, line = 0, 1
        for match in _FIELD.finditer(text):
            line += text.count("\n", end, match.start())
            piece = match[0][1:-1] if match["escape"] else _field(match, f"line {line} of {name}")
            self._pieces += [text[end : match.start()], piece]
            end = match.end()
        self._pieces.append(text[end:])
        self.fields = [piece for piece in self._pieces if isinstance(piece, Field)]
        self._warn_of_near_fields()

    @classmethod
    def load(cls, source: str | Path, name: str) -> "Template":
        """From a file or from its text, with plain line ends and no byte-order mark."""
        if isinstance(source, Path):
            if not (data := source.read_bytes()):
                raise ValueError(f"template {name!r} comes from an empty file, {source}")
            marked = (codec for marks, codec in _BYTE_ORDER_MARKS.items() if data.startswith(marks))
            source = data.decode(next(marked, "utf-8"), errors="surrogateescape")
        elif not isinstance(source, str):
            raise TypeError(f"template {name!r} must be text or a pathlib.Path, not {source!r}")
        elif re.fullmatch(r"[^\n{]{1,200}", source) and Path(source).is_file():
            raise ValueError(
                f"template {name!r} is a file's name, not its text: use Path({source!r})"
            )
        if "\0" in source:
            raise ValueError(
                f"template {name!r} is binary, or UTF-16 without a byte-order mark: "
                "save it as UTF-8"
            )
        return cls(re.sub(r"\r+\n|\r", "\n", source.removeprefix("\ufeff")), name)

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join(
            piece if isinstance(piece, str) else piece.write(values[piece.name])
            for piece in self._pieces
        )

    def _warn_of_near_fields(self) -> None:
        names = {field.name for field in self.fields}
        for near in _NEAR_FIELD.finditer(self.text):
            if (near["spec"] or near["name"] in names) and not _FIELD.fullmatch(near[0]):
                line, name = self.text.count("\n", 0, near.start()) + 1, near["name"]
                warn(
                    f"{near[0]!r} in line {line} of {self.name} is not a field, and stays as it "
                    f"is. A field has no spaces, and a format as in {{{name}:10.3f}} or "
                    f"{{{name}:fit8}}."
                )
                return


def _field(match: re.Match[str], place: str) -> Field:
    width = int(match["columns"] or match["width"] or 0)
    field = Field(match["name"], match["spec"] or "", width or None, place)
    culprit = f"{match[0]!r} in {place}"
    if not field.name.isidentifier() or keyword.iskeyword(field.name):
        raise ValueError(
            f"{culprit} cannot name an argument: rename it, save the file as UTF-8, "
            "or double the braces to keep it as text"
        )
    if width > _WIDEST:
        raise ValueError(f"{culprit} is wider than {_WIDEST} characters")
    try:
        field.as_read(1.0)
    except ValueError:
        raise ValueError(f"{culprit} needs a format for floats, such as .0f or .6e") from None
    return field
