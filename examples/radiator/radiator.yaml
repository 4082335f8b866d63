# radiator.yaml: a panel that cools a satellite's battery. Lengths are in m, and temperatures in K.
constants:
  nx: 30                 # cells along the panel
  ny: 20                 # cells across it
  d: 0.02                # the side of a cell
  thickness: 1.5e-3
  sigma: 5.670374e-8     # W/(m² K⁴)
  absorptance: 0.2
parameters:
  emissivity: [0.7, 0.9]
matrices:
  Dx: eye(nx)[2:end, :] - eye(nx)[1:end-1, :]  # differences between neighbouring cells
  Dy: eye(ny)[2:end, :] - eye(ny)[1:end-1, :]
  L: kron(eye(ny), Dx.T @ Dx) + kron(Dy.T @ Dy, eye(nx))
  foot: kron(eye(ny, 5) @ ones(5, 1), eye(nx, 5) @ ones(5, 1)) / 25  # the battery covers 5 × 5 cells
model:
  structure: first-order
  E: 2700*900*thickness*d**2*eye(nx*ny) + 400*diag(foot)
  A: -170*thickness*L
  nonlinear: -emissivity*sigma*d**2*(x**4 - 3**4)
  B: hstack(foot, absorptance*d**2*ones(nx*ny, 1))
  C: hstack(foot, unit(nx*ny, nx*ny)).T
  initial: 290
  inputs: [{name: heat, unit: W, start: 5}, {name: sun, unit: W/m2}]
  outputs: [{name: battery, unit: K}, {name: tip, unit: K}]
reduction:
  method: auto
  input_range: [[5, 40], [0, 1400]]
  tolerance: {absolute: 0.1}
simulation:
  input: [20, 1361*step(cos(2*pi*t/5600) + 0.4)]
  time: {to: 11200, points: 281}
  parameters: [0.7, 0.9]
