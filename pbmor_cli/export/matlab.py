"""A MATLAB v5 file that Octave reads correctly too."""

import struct
import sys
from pathlib import Path

import scipy.io

from pbmor_cli.export.variables import Variables

_INT8, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 5, 6, 14, 17  # data types
_CELL, _CHAR = 1, 4  # array classes


def write_mat(path: Path, variables: Variables) -> None:
    cells = {
        name: list(map(str, value))
        for name, value in variables.items()
        if isinstance(value, list) and all(isinstance(item, str) for item in value)
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, {name: variables[name] for name in variables if name not in cells})
        # SciPy writes strings as UTF-8, of which Octave drops the end unless all is ASCII.
        for name, strings in cells.items():
            file.write(_row(_CELL, name, len(strings), b"".join(map(_string, strings))))


def _string(text: str) -> bytes:
    units = text.encode("utf-16-le" if sys.byteorder == "little" else "utf-16-be")
    return _row(_CHAR, "", len(units) // 2, _element(_UTF16, units))


def _row(array_class: int, name: str, length: int, data: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", array_class, 0))
    shape = _element(_INT32, struct.pack("=ii", 1, length))
    return _element(_MATRIX, flags + shape + _element(_INT8, name.encode()) + data)


def _element(data_type: int, data: bytes) -> bytes:
    return struct.pack("=II", data_type, len(data)) + data + bytes(-len(data) % 8)
