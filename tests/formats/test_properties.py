"""Round trips through every reader, and mangled files, which may raise only our own error."""

import io
import warnings
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from pbmor_cli.arrays import entries
from pbmor_cli.errors import InputError, PbmorWarning
from pbmor_cli.formats.matrices import describe_file, is_matrix_file, read_matrix
from pbmor_cli.formats.numbers import parse_number
from tests.formats import writers
from tests.formats.writers import A, dense, signal, write

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
MANGLED_FILES = 120
LABELS = [(node, direction) for node in (3, 40, 500) for direction in (1, 6)]
SPLICES = [b"\n", b" ", b",", b";", b"\t", b'"', b"-", b".", b"0", b"99999", b"e9999", b"nan", b"i"]
SPLICES += [b"\0", b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"*", b"("]


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def matlab(value, **options):
    return saved(lambda file: scipy.io.savemat(file, {"A": value}, **options))


def op4(matrix, folder, **options):
    pytest.importorskip("pyyeti.nastran.op4").write(str(folder / "w"), {"A": matrix}, **options)
    return (folder / "w").read_bytes()


def ten_digits(matrix):
    return np.vectorize(lambda value: float(f"{value:.9e}"))(matrix)


WRITERS = {
    "market array": lambda a, _: saved(lambda file: scipy.io.mmwrite(file, a)),
    "market sparse": lambda a, _: saved(lambda file: scipy.io.mmwrite(file, sp.coo_array(a))),
    "matlab 4": lambda a, _: matlab(a, format="4"),
    "matlab 4 sparse": lambda a, _: matlab(sp.csc_array(a), format="4"),
    "matlab 5": lambda a, _: matlab({"field": a}),
    "matlab 5 sparse": lambda a, _: matlab(sp.csc_array(a)),
    "matlab 5 packed": lambda a, _: matlab(a, do_compression=True),
    "matlab 7.3": lambda a, at: writers.matlab73(at / "w", {"c": [sp.csc_array(a)]}).read_bytes(),
    "npy": lambda a, _: saved(lambda file: np.save(file, a)),
    "npz": lambda a, _: saved(lambda file: sp.save_npz(file, sp.csr_array(a), compressed=False)),
    "boeing": lambda a, _: writers.harwell_boeing(a, width=23).encode(),
    "boeing with loads": lambda a, _: writers.harwell_boeing(a, rhs=a).encode(),
    "abaqus by equation": lambda a, _: writers.abaqus_by_equation(a).encode(),
    "abaqus by node": lambda a, _: writers.abaqus_by_node(a, LABELS).encode(),
    "dmig": lambda a, _: writers.dmig("K", a, LABELS).encode(),
    "op4 text": lambda a, at: op4(a, at, binary=False, sparse="bigmat"),
    "op4 binary": lambda a, at: op4(a, at, sparse="bigmat"),
    "text": lambda a, _: saved(lambda file: np.savetxt(file, a)),
    "csv": lambda a, _: saved(lambda f: np.savetxt(f, a, delimiter=",", header="K", comments="")),
}
NONZERO = st.floats(1e-90, 1e90) | st.floats(-1e90, -1e-90)


@st.composite
def matrices(draw):
    """Square, with a diagonal and one pair across it, so that every format knows its shape."""
    size = draw(st.integers(2, len(LABELS)))
    matrix = draw(arrays(float, (size, size), elements=NONZERO | st.just(0.0)))
    np.fill_diagonal(matrix, draw(NONZERO))
    matrix[0, 1], matrix[1, 0] = draw(NONZERO), draw(NONZERO)
    return matrix


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@pytest.mark.filterwarnings("ignore:.*block triangle")  # as a random matrix can be by chance
@pytest.mark.parametrize("kind", WRITERS)
@SEEDED
@given(matrix=matrices())
def test_round_trip(folder, kind, matrix):
    expected = ten_digits(matrix) if kind == "dmig" else matrix
    assert_array_equal(dense(write(folder, WRITERS[kind](matrix, folder))), expected)


@SEEDED
@given(value=st.floats(allow_nan=False, allow_infinity=False), letter=st.sampled_from("eEdD"))
def test_numbers_round_trip(value, letter):
    assert parse_number(f"{value:.17e}".replace("e", letter)) == value


def mangled(data, random):
    for _ in range(random.integers(1, 4)):
        at = random.integers(len(data) + 1)
        splice = SPLICES[random.integers(len(SPLICES))]
        data = [
            data[:at],
            data[:at] + splice + data[at:],
            data[:at] + splice + data[at + len(splice) :],
            data[:at] + random.bytes(1) + data[at + 1 :],
            data[:at] + data[at + random.integers(1, 30) :],
        ][random.integers(5)]
    return data


def mangled_files(data, folder):
    random = np.random.default_rng(0)
    return (write(folder, mangled(data, random)) for _ in range(MANGLED_FILES))


def count_refusals(paths, read):
    """Whatever `read` does return must be finite, and it may raise or warn only as we do."""
    refused = 0
    for path in paths:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", PbmorWarning)
            try:
                assert np.isfinite(read(path)).all()
            except InputError:
                refused += 1
    return refused


@pytest.mark.parametrize("kind", WRITERS)
def test_mangled_matrices(folder, kind):
    def read(path):
        if is_matrix_file(path):
            with suppress(InputError):
                describe_file(path)
        return entries(read_matrix(path).values)

    assert count_refusals(mangled_files(WRITERS[kind](A[:, :3], folder), folder), read) > 0


def test_mangled_signals(folder):
    files = mangled_files(b'Run\nt;"u"\n0;1,5\n0,5;-2e-3\n1;4\n', folder)
    assert count_refusals(files, lambda path: signal(path, ["u"])) > 0


def test_mangled_mappings(folder):
    matrix = write(folder, "1 0\n0 1\n", "identity")
    files = mangled_files(b" Matrix Eqn Node DOF\n 1 12 UY\n 2 12 ROTZ\n", folder)
    assert count_refusals(files, lambda path: read_matrix(matrix, mapping=path).row_labels) > 0
