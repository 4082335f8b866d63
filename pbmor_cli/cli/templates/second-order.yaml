# A second-order model:  M x'' + D x' + K x = sum_j u_j (Np_j x + Nv_j x') + B u,  y = Cp x + Cv x'
#
# The example is a chain of masses, each also tied to the ground. The input u pushes the first
# mass and stiffens its tie, which is the bilinear term. y is the position of the second mass.
#
# Run it:  pbmor reduce && pbmor verify && pbmor evaluate && pbmor simulate

constants:
  n: 400                  # masses; try --set constants.n=10000

parameters:               # name: [low, high], or {range: [low, high], scale: log, unit: mm}
  stiffness: [1, 2]
  damping: [0.5, 1]

matrices:                 # @ is the matrix product, and .T the transpose
  M: eye(n)
  K: tridiag(n, -1, 3, -1)
  first: unit(n, 1)
  # To use your own matrices, load them. Paths are relative to this file, and
  # `pbmor info FILE` lists what a file holds.
  #   M: load("model.mat", "M")
  #   K: load("K.mtx")
  #   K: load("K.txt", symmetric=True)   # for a file with one triangle

model:                    # each entry is a sum of (function of the parameters) * (matrix)
  structure: second-order
  M: M
  D: damping*M + 0.1*K
  K: stiffness*K
  Np: [-first @ first.T / 2]   # one for each input, 0 for none; remove Np for a linear model
  B: first
  Cp: unit(n, 2).T        # Nv and Cv act on the velocity
  # Optional:
  #   initial: first / 10            # the positions at t = 0: a column, or steady
  #   initial_velocity: first
  #   source: -M @ ones(n, 1)        # a constant load, such as gravity
  #   inputs: [force]                # names, or {name: tip, unit: m}
  #   outputs: [tip]

reduction:                # match G1 and G2 at each frequency, for each parameter sample
  projection: one-sided   # or two-sided, one-sided-left, merged
  frequencies: [1i, 1.75i, 2.5i]
  parameters: [[1, 0.5], [2, 0.5]]   # a list of samples, or {grid: 2}
  levels: 2

# To let pbmor choose the points, use this section instead:
# reduction:
#   method: auto
#   omega: {from: 0.1, to: 10}
#   tolerance: 1e-4       # relative; {absolute: 0.1} is in time, in the outputs' own units

evaluation:               # where `pbmor evaluate` compares the two models
  omega: {from: 0.1, to: 10}   # rad/s; write hz in place of omega for hertz
                          # G1 is also taken at resonances and zeros, unless you add `points`
  parameters: {grid: 3}

simulation:               # what `pbmor simulate` runs
  input:                  # one formula in t for each input, or {file: u.csv}
    - sin(1.5*t)
  time: {to: 20, points: 401}
  parameters: [[1, 0.5], [2, 1]]
