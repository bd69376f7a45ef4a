"""What was measured, whether it meets its bar, and its form in JSON."""
import json
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from load import Sample

FORMAT = 1
RATE = "/s"


@dataclass(frozen=True)
class Series:
    """One contender's figures, one for each round. Latency and CPU time are in microseconds."""
    label: str
    values: list[float]
    p99: list[float] = field(default_factory=list)
    cpu: list[float] = field(default_factory=list)

    @staticmethod
    def of(label: str, samples: Sequence[Sample], figure: str = "rate") -> "Series":
        if any(sample.flush_refused for sample in samples):
            label += " (refuses to flush)"
        return Series(label, [getattr(sample, figure) for sample in samples], [sample.p99 for sample in samples],
                      [sample.cpu for sample in samples if sample.cpu])

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    @property
    def spread(self) -> float | None:
        """The range, as a share of the median."""
        return (max(self.values) - min(self.values)) / self.median if len(self.values) > 1 and self.median else None


def series_of(samples: dict[str, list[Sample]], figure: str = "rate") -> list[Series]:
    return [Series.of(label, rounds, figure) for label, rounds in samples.items()]


def series_from(values: dict[str, list[float]]) -> list[Series]:
    return [Series(label, rounds) for label, rounds in values.items()]


@dataclass(frozen=True)
class Row:
    """The first series is judged: by its ratio to the one labelled `against`, or else by its own median."""
    name: str
    title: str
    unit: str
    series: list[Series]
    against: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""
    shortfall: str = ""  # How Coppice failed to keep up with the work that was asked. That too is a miss.

    @property
    def baseline(self) -> Series | None:
        return None if self.against is None else {series.label: series for series in self.series}[self.against]

    def figure_of(self, series: Series) -> float:
        if not self.baseline:
            return series.median
        return series.median / self.baseline.median if self.baseline.median else float("nan")

    @property
    def figure(self) -> float:
        return self.figure_of(self.series[0])

    @property
    def verdict(self) -> str:
        if self.at_least is None and self.at_most is None:
            return ""
        held = (self.at_least is None or self.figure >= self.at_least) and (
            self.at_most is None or self.figure <= self.at_most)
        return "holds" if held and not self.shortfall else "miss"


@dataclass
class Results:
    quick: bool
    setting: dict[str, str]  # The command, the hardware and the versions, for people.
    rows: list[Row] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # Why a row has no figure, by its name.

    def save(self, path: Path) -> None:
        document: dict[str, Any] = {"format": FORMAT} | asdict(self)
        for row, saved in zip(self.rows, document["rows"]):
            saved["verdict"] = row.verdict
        path.write_text(json.dumps(document, indent=1) + "\n")

    @staticmethod
    def load(path: Path) -> "Results":
        """Raises ValueError for a file that save() did not write."""
        try:
            document = json.loads(path.read_text())
            if document.pop("format") != FORMAT:
                raise ValueError("another format")
            for row in document["rows"]:
                del row["verdict"]
            rows = [Row(**row | {"series": [Series(**each) for each in row["series"]]}) for row in document["rows"]]
            return Results(**document | {"rows": rows})
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{path} does not hold this benchmark's results ({error})") from error
