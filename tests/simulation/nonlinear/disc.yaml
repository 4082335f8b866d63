# A spacecraft thermal network from ESATAN. The file also holds ESATAN's own transient, for a load of 1.
files: {disc: disc.mat}
constants: {sigma: 5.670374419e-8}
matrices:
  outside: load(disc, "T_boundary")
model:
  structure: first-order
  E: diag(load(disc, "capacity"))
  A: -load(disc, "GL")
  nonlinear: -sigma*(load(disc, "GR") @ x**4 + load(disc, "GR_boundary") @ vstack(outside[1]**4, outside[2]**4))
  source: -load(disc, "GL_boundary") @ outside
  B: load(disc, "Q")
  C: eye(100)[[66, 7], :]
  initial: load(disc, "T0")
reduction: {method: auto, input_range: [[0, 1.5]], tolerance: {absolute: 0.01}}
simulation:
  input: [1]
  time: {to: 10000, points: 101}
