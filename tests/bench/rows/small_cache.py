"""A metadata cache that is far too small."""
from collections.abc import Iterator

from load import RANDOM_READ, RANDOM_WRITE
from results import RATE, Row
from rounds import compare
from server import start_coppice
from settings import KIB, Settings, size_text

SMALLEST_CACHE = 256 * KIB


def tenth_of_metadata(settings: Settings) -> Iterator[Row]:
    span = 4 * settings.scale.span  # So that a tenth of its tree still holds the paths of the commands in flight.
    with start_coppice(settings, 2 * span) as roomy:
        empty = roomy.api("GET", "pool")["metadata"]
        whole = roomy.create("disk", span).fill(span)
        tree = roomy.api("GET", "pool")["metadata"] - empty
        cache = max(tree // 10, SMALLEST_CACHE)
        with start_coppice(settings, 2 * span, cache=f"{cache}B") as cramped:
            luns = {"small cache": cramped.create("disk", span).fill(span), "default cache": whole}
            for kind, work in (("read", RANDOM_READ), ("write", RANDOM_WRITE)):
                yield Row(f"small-cache-{kind}", f"Random {kind}s with a cache a tenth the size of the metadata", RATE,
                          compare(settings, luns, work.over(span)), "default cache",
                          note=f"{size_text(cache)} for a tree of {size_text(tree)}.")
