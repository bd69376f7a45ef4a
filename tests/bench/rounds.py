"""Turn-taking, so that a noisy machine treats contenders alike."""
from collections.abc import Callable
from typing import TypeVar

from load import Work
from results import Series, series_of
from settings import Settings
from targets import Lun

Contender = TypeVar("Contender")
Outcome = TypeVar("Outcome")


def alternate(rounds: int, contenders: dict[str, Contender],
              turn: Callable[[Contender], Outcome]) -> dict[str, list[Outcome]]:
    """Gives each one turn in each round. The next one begins the next round."""
    outcomes: dict[str, list[Outcome]] = {label: [] for label in contenders}
    labels = list(contenders)
    for _ in range(rounds):
        for label in labels:
            outcomes[label].append(turn(contenders[label]))
        labels.append(labels.pop(0))
    return outcomes


def compare(settings: Settings, luns: dict[str, Lun], work: Work) -> list[Series]:
    timed = work.lasting(settings.scale.seconds)
    return series_of(alternate(settings.scale.rounds, luns, lambda lun: lun.turn(timed)))
