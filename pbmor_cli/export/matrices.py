"""A model as named matrices, for MATLAB, NumPy and whatever reads Matrix Market."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pbmor_cli.arrays import to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.export.folder import write_folder
from pbmor_cli.export.matlab import write_mat
from pbmor_cli.export.single_precision import warn_of_stagnation
from pbmor_cli.export.state_space import StateSpace
from pbmor_cli.export.variables import (
    NoPlainForm,
    Variables,
    plain_variables,
    state_space_variables,
    term_variables,
    validity_variables,
    weight_functions,
)
from pbmor_cli.formats.atomic import atomic_file, check_output
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity


def export_matrices(
    system: System,
    path: Path,
    sample: Sample,
    inputs: Sequence[Path],
    validity: Validity,
    notes: Variables,
    form: StateSpace | None,
) -> tuple[str, ...]:
    """Write the `form`, plain matrices at `sample`, or else the affine terms. Returns the names."""
    if system.nonlinear:
        raise InputError(
            "matrices cannot hold a nonlinear term. Give constant inputs, as in --hold "
            f"{system.input_channels[0].name}=1, to export the linearisation at their equilibrium."
        )
    suffix = path.suffix.lower()
    variables = state_space_variables(system, sample, form) if form else _plain_form(system, sample)
    if variables is None:
        variables = term_variables(system) | weight_functions(system, suffix == ".mat")
    variables |= validity_variables(system, validity) | notes
    if suffix in (".mat", ".npz"):
        check_output(path, inputs)
        with atomic_file(path) as temporary:
            (write_mat if suffix == ".mat" else _write_npz)(temporary, variables)
    else:
        write_folder(path, variables, inputs)
    if form and form.increment is not None:
        warn_of_stagnation(form.increment)
    return tuple(variables)


def _plain_form(system: System, sample: Sample) -> Variables | None:
    """The plain matrices, or None where the terms are what is asked for or all there is."""
    if system.parameters and not sample:
        return None
    if missing := [p.name for p in system.parameters if p.name not in sample]:
        raise InputError(
            f"no value for the parameter {', '.join(missing)}. Plain matrices need all of them."
        )
    try:
        return plain_variables(system, sample)
    except NoPlainForm:
        if system.parameters:
            raise
        return None


def _write_npz(path: Path, variables: Variables) -> None:
    arrays = {
        name: np.array(value) if isinstance(value, list | str | float) else to_dense(value)
        for name, value in variables.items()
    }
    with path.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
