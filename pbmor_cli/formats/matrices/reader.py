"""Reading one matrix from a file of any format."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pbmor_cli.arrays import shape_text
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.matrices.catalogue import open_contents
from pbmor_cli.formats.matrices.contents import Contents, Hints, LoadedMatrix
from pbmor_cli.formats.matrices.labels import EQUATION, align, equation_labels
from pbmor_cli.formats.matrices.mapping import with_mapping
from pbmor_cli.formats.matrices.symmetry import stored_half, symmetrised
from pbmor_cli.formats.matrices.variables import select
from pbmor_cli.formats.source import reading


def read_matrix(path: Path, variable: str | None = None, **options: Any) -> LoadedMatrix:
    """`MatrixReader.read`, for a single matrix."""
    with MatrixReader() as reader:
        return reader.read(path, variable, **options)


class MatrixReader:
    """Within the `with` block, each file is parsed only once, however many variables are read."""

    def __init__(self) -> None:
        self._open_files = ExitStack()
        self._contents: dict[tuple[Path, Hints], Contents] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._contents.clear()
        self._open_files.close()

    def read(
        self,
        path: Path,
        variable: str | None = None,
        *,
        symmetric: bool | None = None,
        mapping: Path | None = None,
        shape: tuple[int, int] | None = None,
    ) -> LoadedMatrix:
        """Read `variable`, or the file's only matrix.

        `symmetric` mirrors a stored triangle, or if False keeps one that the file does not declare
        symmetric. `mapping` is an ANSYS or CalculiX file that labels the equations. `shape` is the
        size of a list of entries, and any other matrix is checked against it.
        """
        hints = Hints(variable if variable in ("dense", "sparse") else None, shape, symmetric)
        with reading(path):
            if (path, hints) not in self._contents:
                self._contents[path, hints] = open_contents(path, self._open_files, hints)
            contents = self._contents[path, hints]
            matrix = select(contents, variable)
            if shape:
                matrix = _with_shape(matrix, shape)
            if symmetric and not contents.is_mirrored:
                matrix = replace(matrix, values=symmetrised(matrix.values))
            elif symmetric is None and contents.often_one_triangle:
                _warn_if_triangle(matrix, f"{path}: {variable or 'the matrix'}")
            return matrix if mapping is None else with_mapping(matrix, mapping)


def _with_shape(matrix: LoadedMatrix, shape: tuple[int, int]) -> LoadedMatrix:
    labels = matrix.row_labels
    if labels and labels[0][1] == EQUATION and len(labels) <= shape[0]:
        matrix = LoadedMatrix(align(matrix, equation_labels(shape[0])))
    if matrix.values.shape != shape:
        raise InputError(
            f"the file gives the matrix as {shape_text(matrix.values)}, not {shape[0]} × "
            f"{shape[1]}. Leave out `shape`, or take a slice such as A[1:2, :]."
        )
    return matrix


def _warn_if_triangle(matrix: LoadedMatrix, name: str) -> None:
    if half := stored_half(matrix.values):
        warn(
            f"{name} is stored as general but has only its {half}, and is read that way. "
            "If it is half of a symmetric matrix, load it with symmetric=True, and otherwise "
            "with symmetric=False."
        )
