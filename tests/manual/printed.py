"""Comparing what a command prints with what the manual shows.

Words must be the same, and so must numbers, to four digits. The exceptions below are what differs
between machines. Rounding steers a search, so its results get wider margins.
"""

import math
import re
from itertools import zip_longest

# An error can double on another machine, and a search can stop a state sooner or later.
ERROR_FACTOR = 3
SEARCHED_ERROR_FACTOR = 10
SEARCHED_STATES = 2
# Smaller errors count as equal. They are mostly rounding, or so far below the manual's
# tolerances that a search leaves them to chance.
NEGLIGIBLE_ERROR = 1e-7
NEGLIGIBLE_SEARCHED_ERROR = 1e-5

_NUMBER = re.compile(r"(?<![A-Za-z\d_.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?|\+[\d.]+(?=i)")
_CELL = re.compile(r"\S+(?: \S+)*")
# The solver depends on the extras. Where two errors nearly tie, either can be the largest.
_VARYING_WORDS = re.compile(r"(?<=by the )\w+(?= solver)|(?<=The worst channel is ).*")
# How many points `evaluate` adds or leaves out near a zero is up to the rounding there.
_VARYING_LINES = re.compile(r"^G1 (is lost in rounding|was also taken) at .*\n", re.MULTILINE)
_PLACE_OF_ERROR = re.compile(r"At \w+|Output")


def mismatches(shown, printed, searched=False):
    """The pairs of cells that disagree. `searched` says that the model comes from a search."""
    if searched:
        shown, printed = (_VARYING_LINES.sub("", text) for text in (shown, printed))
    pairs = zip_longest(_cells(shown), _cells(printed), fillvalue=("", "(nothing)"))
    return [
        (expected, actual)
        for (label, expected), (_, actual) in pairs
        if not _cells_agree(label, expected, actual, searched)
    ]


def _cells(text):
    """Each cell's text, with a label made of its row's first cell and its column's heading."""
    headings = []
    for line in _VARYING_WORDS.sub("…", text).splitlines():
        cells = _CELL.findall(line)
        if "Largest error" in cells or "Mode" in cells:
            headings = cells
            yield from (("", cell) for cell in cells)
            continue
        # An error table has no heading over its first column.
        columns = ["", *headings][-len(cells) :] if len(cells) >= len(headings) > 0 else []
        for cell, heading in zip_longest(cells, columns, fillvalue=""):
            if not _PLACE_OF_ERROR.fullmatch(heading):
                yield f"{cells[0]} {heading}", cell


def _cells_agree(label, expected, actual, searched):
    if _NUMBER.sub("#", expected) != _NUMBER.sub("#", actual):
        return False
    numbers = zip(_NUMBER.findall(expected), _NUMBER.findall(actual), strict=True)
    return all(_numbers_agree(label, *pair, searched) for pair in numbers)


def _numbers_agree(label, expected, actual, searched):
    a, b = (float(text.replace(",", "")) for text in (expected, actual))
    if re.search("[Ee]rror|Difference", label) and "e" in expected:
        floor = NEGLIGIBLE_SEARCHED_ERROR if searched else NEGLIGIBLE_ERROR
        low, high = sorted(max(error, floor) for error in (a, b))
        return high <= low * (SEARCHED_ERROR_FACTOR if searched else ERROR_FACTOR)
    if not searched:
        return math.isclose(a, b, rel_tol=1e-4)
    if label.startswith(("Order", "Search", "The pointwise error leaves out")):
        return abs(a - b) <= SEARCHED_STATES
    if label.startswith(("Factorisations", "Nonlinear rows", "G1 was also taken")):
        return max(a, b) <= 2 * min(a, b)
    if label.startswith("Stability"):
        # Samples can tie for the rightmost pole, as when its real part has no parameter in it.
        return math.isclose(a, b, rel_tol=1e-2) if a < 0 else b >= 0
    # What is computed from a searched model is only as exact as its tolerance.
    return math.isclose(a, b, rel_tol=1e-4 if label[:1].isdigit() else 5e-3)
