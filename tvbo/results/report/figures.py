"""A result's plots as images that need no file."""

import base64
import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from markupsafe import Markup
from matplotlib import style
from matplotlib.figure import Figure

from tvbo.results.plots import PANEL_SIZE, Panel, tidy

# As text, labels are small and in any script. The salt makes the same figure the same bytes.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "tvbo"}


@dataclass(frozen=True)
class Image:
    name: str
    title: str
    source: Markup


def figures(panels: Mapping[str, Panel]) -> list[Image]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        return [_image(name, draw) for name, draw in panels.items()]


def _image(name: str, draw: Panel) -> Image:
    figure, svg = Figure(figsize=PANEL_SIZE, layout="constrained"), io.BytesIO()
    draw(ax := figure.subplots())
    tidy(ax)
    figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Image(name.partition(" ")[0], ax.get_title(), Markup(source))
