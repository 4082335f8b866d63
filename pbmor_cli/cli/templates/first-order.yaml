# A first-order model:  E x' = A x + sum_j u_j N_j x + B u,  y = C x
#
# The example is a cooling fin. A fluid at temperature 1 washes its left end, and the input u is
# the film coefficient there, so the heat flux u (1 - x_1) is bilinear. y is the mean temperature.
#
# Run it:  pbmor reduce && pbmor verify && pbmor evaluate && pbmor simulate

constants:
  n: 400                  # cells; try --set constants.n=10000
  h: 1 / n

parameters:               # name: [low, high], or {range: [low, high], scale: log, unit: mm}
  conductivity: [0.5, 2]
  loss: [0.5, 5]

matrices:                 # @ is the matrix product, and .T the transpose
  I: eye(n)
  left: unit(n, 1)
  right: unit(n, n)
  L: (tridiag(n, -1, 2, -1) - left @ left.T - right @ right.T) / h**2
  # To use your own matrices, load them. Paths are relative to this file, and
  # `pbmor info FILE` lists what a file holds.
  #   L: load("L.mtx")
  #   L: load("model.mat", "L")

model:                    # each entry is a sum of (function of the parameters) * (matrix)
  structure: first-order
  E: I                    # optional: the identity by default
  A: -conductivity*L - loss*I
  N: [-left @ left.T / h] # one for each input, 0 for none; remove N for a linear model
  B: left / h
  C: ones(1, n) / n
  # Optional:
  #   initial: 0.5                   # the state at t = 0: a number, a column, or steady
  #   source: loss*ones(n, 1) / 4    # a constant load, such as heat from the surroundings
  #   inputs: [film]                 # names, or {name: mean, unit: K}
  #   outputs: [mean]

reduction:                # match G1 and G2 at each frequency, for each parameter sample
  projection: one-sided   # or two-sided, one-sided-left, merged
  frequencies: [1i, 30i, 200i]
  parameters: [[1, 2]]    # a list of samples, or {grid: 2}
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

simulation:               # what `pbmor simulate` runs
  input:                  # one formula in t for each input, or {file: u.csv}
    - 1 - cos(4*t)
  time: {to: 3, points: 301}
  parameters: [[0.5, 0.5], [2, 5]]
