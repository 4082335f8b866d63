"""The thresholds that several packages share, so that they judge one matrix alike.

A threshold that only one algorithm needs stays in that algorithm's module.
"""

# How far a symmetric matrix may be from its transpose, as a share of its entries.
# A few units in the last place. Only then can one stand in for the other with no digit lost.
EXACT_ASYMMETRY = 1e-15
# What is left where the terms of hundreds of elements are added in another order.
ASSEMBLED_ASYMMETRY = 1e-13
# What a projection onto a basis that is not orthonormal leaves. It keeps definiteness as well.
PROJECTED_ASYMMETRY = 1e-10
# A text export of both triangles has only eight or so digits.
EXPORTED_ASYMMETRY = 1e-7

# A few hundred rounding errors. A smaller share of the terms that make up a number, or of the
# largest singular value, is what a projection leaves of zero.
PROJECTED_ZERO = 1e-13
# A row of a stiffness matrix has up to about a hundred entries, each with its own rounding. So its
# product with a vector is zero if it is below this share of the summands.
CANCELLED = 16 * 2.0**-52

# Finite element programs hold an unknown by a diagonal entry of 1e20 to 1e36. An entry that is this
# many times every coupling in its matrix is such a penalty, as no material is that much stiffer.
PENALTY_OVER_COUPLINGS = 1e10
# Beside the usual diagonal entry it must be larger, since units and fine cells also spread those.
PENALTY_OVER_USUAL = 1e16

# A stiffness with ten digits leaves the poles of rigid motion this far below the elastic ones.
RIGID_GAP = 300
# Rounding brings a pole at infinity no nearer than this many times the model's own rates.
INFINITE_POLE = 1e11


# A limit that was typed with six digits, as it is printed, is still that limit within this share.
TYPED_SLACK = 1e-5
# A formula that is meant to end at a limit can pass it by this share, as 0.1*3 does 0.3.
COMPUTED_SLACK = 1e-9

# Up to this many entries a dense product costs less than the call of a sparse one.
SMALL_MATRIX = 10_000
