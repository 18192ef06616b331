"""Builds inline SVG. Every text and attribute is escaped here, so the result is safe in a template."""

from collections.abc import Iterable

import numpy as np
from markupsafe import Markup, escape

from tilereg.arrays import Points

# Each starts from the marker's centre, in units of its radius. Shape repeats what colour says.
SHAPES = {
    "dot": ((0, 0), (0.01, 0)),
    "cross": ((-1, -1), (1, 1), (0, 0), (1, -1), (-1, 1)),
    "plus": ((-1.3, 0), (1.3, 0), (0, 0), (0, -1.3), (0, 1.3)),
    "square": ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)),
    "diamond": ((0, -1.3), (1.3, 0), (0, 1.3), (-1.3, 0), (0, -1.3)),
    "triangle": ((0, -1.2), (1.2, 1), (-1.2, 1), (0, -1.2)),
}


def element(name: str, *children: str, **attributes: str | float) -> Markup:
    """An underscore in an attribute's name stands for a hyphen; one at its end is dropped."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value if isinstance(value, str) else f"{value:.5g}")}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{Markup().join(children)}</{name}>")


def drawing(width: float, height: float, label: str, *children: str, kind: str) -> Markup:
    """`label` is what a screen reader says, and `kind` the class for the style sheet."""
    box = f"0 0 {width:.5g} {height:.5g}"
    return element("svg", *children, viewBox=box, role="img", aria_label=label, class_=kind)


def path_data(lines: Iterable[Points]) -> str:
    """One path for many polylines: far smaller, and quicker to draw, than an element for each."""
    return "".join("M" + " ".join(map(str, line.round(1).ravel().tolist())) for line in lines if len(line))


def stroke(lines: Iterable[Points], colour: str, width: float, **attributes: str | float) -> Markup:
    return element("path", d=path_data(lines), fill="none", stroke=colour, stroke_width=width, **attributes)


def markers(centres: Points, shape: str, colour: str, radius: float) -> Markup:
    width = 2 * radius if shape == "dot" else 0.6 * radius
    return stroke(centres[:, None] + radius * np.array(SHAPES[shape]), colour, width)


def swatch(shape: str, colour: str) -> Markup:
    """A marker for a legend."""
    return drawing(14, 14, shape, markers(np.array([[7.0, 7.0]]), shape, colour, 4), kind="swatch")
