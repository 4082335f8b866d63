# Navier-Stokes flow in a driven cavity: quadratic, and of index 2. The last pressure is dropped, as only differences count.
files: {flow: drivencavity__mats_NV722_Re1.mat}
constants: {n: 722, q: 120}
parameters: {Re: [100, 400]}
matrices:
  J: load(flow, "J")[1:q, :]
  velocity: eye(n, n + q)
model:
  structure: first-order
  E: velocity.T @ load(flow, "M") @ velocity
  A: [['-load(flow, "A")/Re - load(flow, "L1") - load(flow, "L2")', J.T], [J, 0]]
  nonlinear: -velocity.T @ load(flow, "H") @ kron(velocity @ x, velocity @ x)
  source: velocity.T @ (load(flow, "fv") + load(flow, "fv_diff")/Re + load(flow, "fv_conv"))
  B: velocity.T @ load(flow, "B")[:, [1, 4]]
  C: load(flow, "Cv") @ velocity
reduction: {method: auto, input_range: [[-1, 1], [-1, 1]], tolerance: 1e-2}
simulation:
  input: [sin(t), cos(t/2)]
  time: [1, 5, 10]
  parameters: [200]
