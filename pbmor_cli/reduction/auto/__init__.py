"""`method: auto`: enrich a surrogate, compress it, and hand the result to the acceptance check.

`driver` runs the stages. In the order in which it uses them:

    problem, start    the measures and their bounds; the first `surrogate`; `fading` channels
    growth            its `enrichment` and `time_enrichment` over the `horizon`, until `convergence`
    compression       `bases` from `snapshots` and `trials` (under `experiments`), the `training` of
                      their `weighting`, the lowest of the `orders`, and the exchange with what
                      `validation` finds
    outcome           the status of the `projection`, and the reason for stopping
    nonlinear         what these do differently for a model with a nonlinear term
"""

from pbmor_cli.reduction.auto.driver import search
from pbmor_cli.reduction.auto.report import Point, SearchReport, SearchResult, Step
from pbmor_cli.reduction.auto.settings import AutoSettings
from pbmor_cli.reduction.promise.measures import MEASURES

__all__ = ["MEASURES", "AutoSettings", "Point", "SearchReport", "SearchResult", "Step", "search"]
