import io
import struct
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat, savemat
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi

from ..support import LCP, assert_solved, planted, write


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_round_trip(path, form):
    case = planted(0, inequalities=True)
    vi.save(path, case.problem(form))
    assert vi.load(path).blocks == (5, 4)
    assert_solved(vi.solve(vi.load(path)), case.x)


def test_round_trip_keeps_free_variables_and_the_constant(path):
    vi.save(path, vi.Problem(vi.Affine(2, [4]), vi.Reals(1), constant=7))
    result = vi.solve(vi.load(path))
    assert_solved(result, [-2])
    assert result.fun == pytest.approx(3)


def test_M_makes_an_lcp_and_P_a_quadratic_program(path):
    assert_solved(vi.solve(vi.load(write(path, **LCP))), [2, 0])
    result = vi.solve(vi.load(write(path, P=[[2, 1], [0, 2]], q=[3, 3], r=1)))
    assert_solved(result, [-1, -1])
    assert result.fun == pytest.approx(-2)


@pytest.mark.parametrize(
    "problem",
    [
        vi.Problem(np.exp, vi.Reals(2)),
        vi.Problem(vi.Affine(1, 0), vi.Ball(2, 1)),
        vi.Problem(vi.Affine(aslinearoperator(np.eye(2)), 0), vi.Reals(2)),
    ],
)
def test_save_refuses_what_it_cannot_store(path, problem):
    path.write_text("precious")
    with pytest.raises(ValueError, match="cannot store"):
        vi.save(path, problem)
    assert path.read_text() == "precious"


def test_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(stream, **arrays):
        stream.write(b"half")
        raise KeyboardInterrupt

    (path := tmp_path / "a.npz").write_text("precious")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(KeyboardInterrupt):
        vi.save(path, planted(0).problem())
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "precious"


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"M": [[1]]}, "key q is missing"),
        ({"q": [1]}, "keys M and P"),
        (LCP | {"A": [[1, 1]]}, "l and u"),
        (LCP | {"u": [1]}, "key A"),
        (LCP | {"q": [1, np.nan]}, r"q\[1\] is NaN"),
        (LCP | {"q": "text"}, "q must hold real numbers"),
        (LCP | {"format_version": 3}, "version 3"),
        (LCP | {"mu": [0.3]}, "friction"),
    ],
)
def test_bad_content(path, arrays, message):
    with pytest.raises(ValueError, match=f"{path.name}: .*{message}"):
        vi.load(write(path, **arrays))


def test_a_misspelt_key_is_not_dropped_silently(path):
    with pytest.warns(UserWarning, match="unknown keys LB"):
        vi.load(write(path, **LCP, LB=[1, 1]))


@pytest.mark.filterwarnings("ignore:.*unknown keys")
def test_truncated_or_damaged_files_never_crash(path, rng):
    vi.save(path, planted(0).problem(sp.csr_array))
    if path.suffix == ".mat":  # uncompressed, so that no checksum hides the damage
        savemat(path, {k: v for k, v in loadmat(path).items() if k[0] != "_"})
    whole = path.read_bytes()
    for length in (0, 10, 150, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=path.name):
            vi.load(path)
    refused = 0
    for place in rng.integers(0, len(whole), 400):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x7F]) + whole[place + 1 :])
        try:
            vi.load(path)
        except ValueError:
            refused += 1
    assert refused > 40


def test_pickles_and_inflated_sizes_are_refused(tmp_path):
    with pytest.raises(ValueError, match="pickled"):
        vi.load(write(tmp_path / "a.npz", M=np.array([{}]), q=[1]))
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("M.npy", header.getvalue())
    mat = write(tmp_path / "c.mat", **LCP)
    mat.write_bytes(
        mat.read_bytes().replace(struct.pack("2i", 2, 2), struct.pack("2i", 10**6, 9999))
    )
    for path in (tmp_path / "b.npz", mat):
        with pytest.raises(ValueError, match="beyond its content"):
            vi.load(path)
    tall = sp.csc_array((2 * 10**9, 2))
    with pytest.raises(ValueError, match="A has shape"):
        vi.load(write(tmp_path / "d.mat", **LCP, A=tall, u=1))


@pytest.mark.parametrize(
    ("arrays", "x"),
    [
        ({"M": 2.0}, [0.5, 0, 1.5]),
        ({"M": [1.0, 2, 3]}, [1, 0, 1]),
        ({"P": [[1.0], [2], [3]]}, [1, -1, 1]),
        ({"M": 1.0, "A": 1.0, "u": 1.0}, [1, -2, 1]),
        ({"M": 1.0, "A": [[1.0], [1], [1]], "u": -1.0}, [0, -3, 2]),
    ],
)
def test_scalars_and_vectors_are_matrices(path, arrays, x):
    assert_solved(vi.solve(vi.load(write(path, q=[-1.0, 2, -3], **arrays))), x)


@pytest.mark.parametrize("text", [b"MATLAB 7.3 MAT-file", b"MATLAB 7.0 MAT-file"])
def test_hdf5_mat_files_are_named(tmp_path, text):
    (tmp_path / "a.mat").write_bytes(text.ljust(124) + b"\0\2IM".ljust(388, b"\0") + b"\x89HDF")
    with pytest.raises(ValueError, match=r"7\.3"):
        vi.load(tmp_path / "a.mat")
