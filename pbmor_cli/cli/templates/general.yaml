# A model written in the frequency s:  K(s) x = sum_j u_j N_j(s) x + B(s) u,  y = C(s) x
# A derivative is a factor s, and a delay by tau is a factor exp(-tau*s).
#
# The example is a rod with cold ends, whose cooling reacts late. The input u heats it, the more
# so where it is already warm, which is the bilinear term. y is the mean temperature.
#   x'(t) = -L x(t) - gain P x(t - tau) + u(t) x(t) + b u(t)
#
# Run it:  pbmor reduce && pbmor verify && pbmor evaluate && pbmor simulate

constants:
  n: 400                  # grid points; try --set constants.n=10000
  h: pi / (n + 1)

parameters:               # name: [low, high], or {range: [low, high], scale: log, unit: mm}
  gain: [0.2, 1]
  tau: [0.5, 1]

matrices:                 # @ is the matrix product, and .T the transpose
  I: eye(n)
  L: tridiag(n, -1, 2, -1) / h**2
  P: diag(linspace(0, 1, n))
  b: ones(n, 1)
  # To use your own matrices, load them. Paths are relative to this file, and
  # `pbmor info FILE` lists what a file holds.
  #   L: load("L.mtx")
  #   b: load("model.mat", "b")

model:                    # each entry is a sum of (function of s and the parameters) * (matrix)
  structure: general
  K: s*I + L + gain*exp(-tau*s)*P
  N: [I]                  # one for each input, 0 for none; remove N for a linear model
  B: b
  C: b.T / n

reduction:                # match G1 and G2 at each frequency, for each parameter sample
  projection: one-sided   # or two-sided, one-sided-left, merged
  frequencies: [1i, 30i]
  parameters: [[0.6, 0.75]]   # a list of samples, or {grid: 2}
  levels: 2

# To let pbmor choose the points, use this section instead:
# reduction:
#   method: auto
#   omega: {from: 1e-2, to: 1e2}
#   tolerance: 1e-4       # relative; {absolute: 0.1} is in time, in the outputs' own units

evaluation:               # where `pbmor evaluate` compares the two models
  omega: {from: 1e-2, to: 1e2}   # rad/s; write hz in place of omega for hertz
                          # G1 is also taken at resonances and zeros, unless you add `points`
  parameters: {grid: 3}

simulation:               # what `pbmor simulate` runs, from a zero state and history
  input:                  # one formula in t for each input, or {file: u.csv}
    - 0.5 * sin(2*t)
  time: {to: 6, points: 301}
  parameters: [[0.2, 0.5], [1, 1]]
