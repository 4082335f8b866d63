"""Exponentials that go on as straight lines, far above any value that a solution can have.

SPICE limits the Newton steps across its own diodes, but not across a behavioural source. One step
from the off state then lands where the matrix is singular to rounding, or where ngspice holds exp
at 1e99 and takes that for a solution. Verilog-A has `limexp` for the same reason.
"""

import math

from pbmor_cli.formula.scalar import ONE, ZERO, Atom, Scalar, call, number, total
from pbmor_cli.model.parameters import Sample

# The equations are scaled so that their terms are near one. Beside this, they keep a few digits.
_LARGEST_TERM = 1e12


def limited(formula: Scalar, sample: Sample, gain: float = 1.0) -> Scalar:
    """`formula`, in which each summand c(μ) exp(…), sinh or cosh turns straight where it is huge.

    An exponential inside another function, or beside a factor that moves, is left as it is: the
    whole may be of an ordinary size there.
    """
    summands = []
    for factor, monomial in formula.terms:
        moving = [pair for pair in monomial if not pair[0].variables <= sample.keys()]
        steady = Scalar(((factor, tuple(pair for pair in monomial if pair not in moving)),))
        size = gain * abs(steady.evaluate(sample))
        if len(moving) == 1 and moving[0][1] == 1 and 0 < size < _LARGEST_TERM:
            summands.append(steady * _limited_atom(moving[0][0], sample, size))
        else:
            summands.append(Scalar(((factor, monomial),)))
    return total(summands)


def _limited_atom(atom: Atom, sample: Sample, gain: float) -> Scalar:
    bound = number(round(math.log(_LARGEST_TERM) - math.log(gain)))

    def exponential(x: Scalar) -> Scalar:
        return call("exp", call("min", x, bound)) * (ONE + call("max", x - bound, ZERO))

    match atom.name, atom.arguments:
        case "", (inner,):
            return limited(inner, sample, gain)
        case "exp", (x,):
            return exponential(x)
        case "sinh", (x,):
            return (exponential(x) - exponential(-x)) / number(2)
        case "cosh", (x,):
            return (exponential(x) + exponential(-x)) / number(2)
    return Scalar(((1.0, ((atom, 1.0),)),))
