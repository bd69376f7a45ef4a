"""Draws each rate that has a bar as a small bar chart, in one SVG."""
import textwrap
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from report import NOT_A_MEASUREMENT, amount
from results import RATE, Results, Row

COLUMNS, COLUMN_WIDTH, MARGIN, LINE = 2, 450, 20, 18
LABEL_WIDTH, LONGEST_BAR = 130, 210
TITLE_LETTERS, LABEL_LETTERS = 62, 20
INK, OURS, THEIRS, MISS = "#1f2328", "#2e7d4f", "#b4bcc4", "#c62828"


def _add(parent: Element, tag: str, text: str | None = None, **attributes: object) -> None:
    SubElement(parent, tag, {name.replace("_", "-"): str(value) for name, value in attributes.items()}).text = text


def _panel(svg: Element, row: Row, left: int, top: int) -> int:
    """Returns where it ends."""
    for line in textwrap.wrap(row.title.replace("`", ""), TITLE_LETTERS):
        top += LINE
        _add(svg, "text", line, x=left, y=top, font_weight="bold")
    goal = (row.at_least or 0) * (row.baseline.median if row.baseline else 1)
    scale = LONGEST_BAR / max(1, goal, *(series.median for series in row.series))
    start = left + LABEL_WIDTH
    for index, series in enumerate(row.series):
        top += LINE
        length = round(series.median * scale)
        label = series.label if len(series.label) <= LABEL_LETTERS else "…" + series.label[1 - LABEL_LETTERS:]
        _add(svg, "text", label, x=start - 6, y=top, text_anchor="end")
        _add(svg, "rect", x=start, y=top - 11, width=length, height=13, fill=THEIRS if index else OURS)
        if index == 0:
            mark = round(goal * scale)
            _add(svg, "rect", x=start + mark - 1, y=top - 14, width=2, height=19, fill=INK)
            length = max(length, mark)
        missed = index == 0 and row.verdict == "miss"
        _add(svg, "text", amount(series.median, RATE) + ", miss" * missed, x=start + length + 6, y=top,
             fill=MISS if missed else INK)
    return top + LINE // 2


def draw(results: Results) -> str:
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "font-family": "sans-serif", "font-size": "12",
                          "fill": INK, "role": "img"})
    caption = "Operations a second; longer is better. The black mark is the rate that Coppice aims to reach."
    _add(svg, "title", caption)
    _add(svg, "rect", width="100%", height="100%", fill="white")
    top = MARGIN + LINE // 2
    _add(svg, "text", NOT_A_MEASUREMENT if results.quick else caption, x=MARGIN, y=top,
         fill=MISS if results.quick else INK)
    rows = [row for row in results.rows if row.unit == RATE and row.at_least]
    top += LINE // 2
    for first in range(0, len(rows), COLUMNS):
        top = max(_panel(svg, row, MARGIN + column * COLUMN_WIDTH, top)
                  for column, row in enumerate(rows[first:first + COLUMNS]))
    _add(svg, "text", results.setting.get("Machine"), x=MARGIN, y=top + LINE)
    width, height = 2 * MARGIN + COLUMNS * COLUMN_WIDTH, top + LINE + MARGIN
    svg.attrib |= {"width": str(width), "height": str(height), "viewBox": f"0 0 {width} {height}"}
    indent(svg)
    return tostring(svg, encoding="unicode") + "\n"
