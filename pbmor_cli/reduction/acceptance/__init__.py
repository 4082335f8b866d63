"""The acceptance check: a reduced model against the full one. Only it can confirm a tolerance.

It is given the promise and the result, and none of the search's frequencies, parameter samples,
inputs, time steps or surrogate. It draws its own anew for each model that it judges.

    frequency    the true peak of each error over the band and the parameters
    inputs       fresh steps, holds, switching and sines, as formulas that a user can replay
    time         their errors, from the `simulator` that runs both models as `pbmor simulate` does
"""

from pbmor_cli.reduction.acceptance.check import Acceptance
from pbmor_cli.reduction.acceptance.verdict import FailedRun, FailedSweep, Failure, Verdict

__all__ = ["Acceptance", "FailedRun", "FailedSweep", "Failure", "Verdict"]
