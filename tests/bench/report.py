"""Results as text for a terminal, and as Markdown for the manual."""
import statistics
from collections.abc import Sequence

from results import RATE, Results, Row, Series

NOT_A_MEASUREMENT = "Quick scale: this checks the harness and is NOT A MEASUREMENT."


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def amount(value: float, unit: str) -> str:
    return number(value) + ("" if unit in (RATE, "%", "") else " ") + unit


def _median(values: Sequence[float]) -> str:
    return number(statistics.median(values)) if values else ""


def _spread(series: Series) -> str:
    return "" if series.spread is None else f"{series.spread:.0%}"


def bar_text(row: Row) -> str:
    unit = "" if row.baseline else row.unit
    bounds = (("≥", row.at_least), ("≤", row.at_most))
    return " ".join(f"{sign} {amount(bound, unit)}" for sign, bound in bounds if bound is not None)


def setting_text(results: Results) -> str:
    lines = [f"{name + ':':10}{value}" for name, value in results.setting.items()]
    return "\n".join([NOT_A_MEASUREMENT] * results.quick + lines)


def row_text(row: Row) -> str:
    """Every contender, with its ratio to the baseline and the first one's ratio to it."""
    lines = [f"\n{row.name}: {row.title}",
             f"  {'':34}{'median':>14}{'spread':>8}{'ratio':>8}{'first/it':>10}{'p99 µs':>10}{'CPU µs':>9}"]
    for series in row.series:
        ratio = number(row.figure_of(series)) if row.baseline else ""
        lead = number(row.series[0].median / series.median) if row.baseline and series.median else ""
        lines.append(f"  {series.label:34}{amount(series.median, row.unit):>14}{_spread(series):>8}{ratio:>8}{lead:>10}"
                     f"{_median(series.p99):>10}{_median(series.cpu):>9}".rstrip())
    lines += [f"  {remark}" for remark in (row.note, row.shortfall) if remark]
    return "\n".join(lines + [f"  {_outcome(row)}"] * bool(row.verdict))


def _outcome(row: Row) -> str:
    figure = f"{number(row.figure)} × {row.against}" if row.baseline else amount(row.figure, row.unit)
    return f"{row.verdict:6}{figure}, for a bar of {bar_text(row)}"


def summary_text(results: Results) -> str:
    lines = [f"{row.name:24}{_outcome(row)}  {row.shortfall}".rstrip() for row in results.rows if row.verdict]
    lines += [f"{name:24}FAILED: {why}" for name, why in results.failures.items()]
    return "\n".join(["", *lines] + [NOT_A_MEASUREMENT] * results.quick)


def _table(heads: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(heads), "|" + "---|" * len(heads), *map(line, lines)])


def _cells(row: Row) -> list[str]:
    first, *others = row.series
    return [" ".join(filter(None, (row.title + ".", row.note, row.shortfall))), amount(first.median, row.unit),
            _spread(first), "; ".join(f"{series.label}: {amount(series.median, row.unit)}" for series in others),
            f"{number(row.figure)} × {row.against}" if row.baseline else ""]


def markdown(results: Results) -> str:
    heads = ["Work", "Coppice", "Spread", "Beside it", "Ratio"]
    judged = [[*_cells(row), bar_text(row), row.verdict.replace("miss", "**miss**")]
              for row in results.rows if row.verdict]
    others = [_cells(row) for row in results.rows if not row.verdict]
    costs = [[row.title, *map(_median, (row.series[0].p99, tgt.p99, row.series[0].cpu, tgt.cpu))]
             for row in results.rows for tgt in row.series if tgt.label == "tgt" and row.unit == RATE]
    parts = [f"**{NOT_A_MEASUREMENT}**"] * results.quick + [_table(["Run", ""], list(results.setting.items()))]
    tables: list[tuple[list[str], Sequence[Sequence[str]]]] = [
        ([*heads, "Bar", ""], judged),
        (["Work", "99th percentile, µs", "tgt's", "CPU per operation, µs", "tgt's"], costs),
        (["Work with no bar", *heads[1:]], others),
        (["Not measured", "Why"], list(results.failures.items()))]
    return "\n\n".join(parts + [_table(names, lines) for names, lines in tables if lines])
