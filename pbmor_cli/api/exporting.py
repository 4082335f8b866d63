"""What a small model can do for other programs."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path

import numpy as np

from pbmor_cli.api.base import by_name
from pbmor_cli.api.model import Model
from pbmor_cli.api.sources import PathLike
from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.config import plain_name
from pbmor_cli.errors import InputError, located, warn
from pbmor_cli.export import export, is_matrix_export
from pbmor_cli.export.state_space import StateSpace, around, frozen_at_start, state_space
from pbmor_cli.export.variables import Variables
from pbmor_cli.model.linearization import linearized
from pbmor_cli.model.parameters import Sample


class Exportable(Model):
    """A model whose matrices are small enough to be written out in full."""

    def export(
        self,
        path: PathLike,
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        state_space: bool = False,
        step: float | None = None,
        ports: bool = False,
        platforms: Iterable[str] = (),
    ) -> tuple[str, ...]:
        """Write the model for another program, whole or not at all.

        Args:
            path: Its suffix picks the format: `.fmu`, `.c` (with its `.h`), `.cir`, `.pch`, `.mat`,
                `.npz`, or none for a folder of Matrix Market files.
            sample: Parameters to fix, by name. An FMU, C and SPICE keep the others free. For
                matrices, give all for plain ones, or none for the affine terms. `.pch` needs all.
            hold: For matrices, constant values of inputs by name. A nonlinear model needs them,
                and is linearised at its equilibrium. In a bilinear one their terms are frozen.
            state_space: For matrices, write those that the method `state_space` returns.
            step: The same, in discrete time with this step.
            ports: In SPICE, pin j takes input j as a current and shows output j as its voltage.
            platforms: Binaries to add to an FMU: `linux64`, `win64`, `darwin64` or `all`.

        Returns:
            The names of the variables in the export.
        """
        asked = {"--hold": hold, "--state-space": state_space, "--step": step is not None}
        if (option := next(filter(asked.get, asked), None)) and not is_matrix_export(Path(path)):
            raise InputError(f"{option} is for matrices. Name a .mat or .npz file, or a folder.")
        system, form, notes = self._system, None, Variables()
        sample = by_name(sample) if sample else {}
        if hold and (text := self.linearization(hold)):
            notes["linearization"] = text
        if state_space or step is not None:
            form = self.state_space(sample, hold=hold, step=step)
        if (hold and system.nonlinear) or (form and system.starts_steady):
            with located("the equilibrium depends on the parameters"):
                sample = self._sample(sample)
            x, u, y = (vector[:, None] for vector in self._equilibrium(sample, hold))
            notes |= {} if form else {"equilibrium_state": x}
            notes |= {"equilibrium_input": u, "equilibrium_output": y}
        maxima = ", ".join(field.maximum.name for field in self.fields if field.peak_rows)
        if maxima and Path(path).suffix.lower() in (".c", ".fmu") and (limit := self._peak_limit):
            warn(f"{maxima} reads only the rows that can be the largest {limit}")
        return export(
            self._linear(sample, hold) if hold else system,
            Path(path),
            sample,
            form=form,
            notes=notes,
            inputs=self.input_files,
            ports=ports,
            platforms=platforms,
            validity=self.validity,
        )

    def state_space(
        self,
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        step: float | None = None,
    ) -> StateSpace:
        """The model as x′ = A x + B u + source and y = C x + D u + offset.

        Args:
            sample: A value for every parameter, by name.
            hold: Constant values of inputs, by name. A nonlinear model needs them, and is
                linearised at its equilibrium. A bilinear one needs those that multiply its state.
            step: For the model in discrete time, which is exact for inputs held over each step.

        Returns:
            The matrices. The states count from the model's start, or from that equilibrium.
        """
        if step is not None and not (isinstance(step, Real) and 0 < step < math.inf):
            raise InputError("the step must be a finite number above zero.")
        system, values = self._system, self._sample(sample)
        with located("cannot give the model in state space"):
            if system.nonlinear and not hold:
                raise InputError(
                    "it is nonlinear. Give constant inputs, as in --hold "
                    f"{self.input_channels[0].name}=1, for the linearisation at their equilibrium."
                )
            held = self._operating_point(hold).held
            pairs = enumerate(zip(self.input_channels, system.N, strict=False))
            free = [u.name for j, (u, N_j) in pairs if N_j and j not in held]
            if free and not system.nonlinear:
                raise InputError(
                    f"it is bilinear in {', '.join(free)}. Give each a constant value, as in "
                    f"--hold {free[0]}=1."
                )
            ranges = np.array(box) if (box := self.validity.input_range) else None
            if system.nonlinear or system.starts_steady:
                x, u, y = self._equilibrium(values, hold)
                changes = None if ranges is None else ranges - u[:, None]
                tangent = linearized(system, values, x, u)
                return around(state_space(tangent, values, step, changes), u, y)
            return state_space(frozen_at_start(system, values, held), values, step, ranges)

    @property
    def _peak_limit(self) -> str | None:
        """The inputs for which the fields' peak rows were chosen, if `validity` does not say."""
        return None

    def _equilibrium(self, sample: Sample, hold: Mapping[str, float]) -> tuple[Array, Array, Array]:
        """x, u and y at rest. Without a nonlinear term, inputs not held are as at the start."""
        system, point = self._system, self._operating_point(hold)
        if system.nonlinear:
            x, u = point.state(system, sample), point.inputs(sample)
        else:
            first = zip(self.input_channels, self._operating_point({}).inputs(sample), strict=True)
            u = np.array(
                [by_name(hold).get(plain_name(c.name), value) for c, value in first], float
            )
            linear = point.linear(system, sample)
            load = system.B.at(0, sample) @ u + to_dense(system.source.at(0, sample))[:, 0]
            with linear.naming_point(0, sample):
                x = linear.factorize(0, sample).solve(load)
        return x, u, system.C.at(0, sample) @ x + system.feedthrough.at(0, sample) @ u
