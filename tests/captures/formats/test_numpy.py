import io
import zipfile

import numpy as np
import pytest

from tests.captures.signals import assert_holds, assert_refused, cut, parts, run_python, signal, words

ONE, THREE = signal(), signal(num_channels=3)
PAIR_TYPE = [("re", "<i2"), ("im", "<i2")]
ARRAYS = {
    "vector": (ONE[0], ONE),
    "row": (ONE, ONE),
    "column": (ONE.T, ONE),
    "double": (ONE[0].astype(np.complex128), ONE),
    "big-endian": (ONE[0].astype(">c8"), ONE),
    "big-endian double": (THREE.astype(">c16"), THREE),
    "channels first": (THREE, THREE),
    "channels last": (THREE.T.copy(), THREE),
    "channels first, Fortran order": (np.asfortranarray(THREE), THREE),
    "channels last, Fortran order": (THREE.T, THREE),
    "two real columns": (parts(ONE).astype(float), ONE),
    "two real rows": (parts(ONE).T.copy(), ONE),
    "channels of real pairs": (np.stack([THREE.real, THREE.imag], -1), THREE),
    "int16 columns": (words(ONE, ">i2"), ONE),
    "uint8 columns": (words(ONE, "u1"), ONE),
    "int16 fields": (words(ONE, "<i2").view(PAIR_TYPE)[:, 0], ONE),
    "whole counts": (ONE[0].astype(complex) * 2048, ONE * 2048),
}


@pytest.mark.parametrize("layout", ARRAYS)
@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez), ("x.npz", np.savez_compressed)])
def test_every_layout_gives_the_same_samples(tmp_path, layout, name, save):
    array, expected = ARRAYS[layout]
    save(tmp_path / name, array)

    assert_holds(tmp_path / name, expected)


def test_a_real_vector_is_read_only_as_told(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, parts(ONE).ravel())

    assert_refused(path, "--format interleaved")
    assert_holds(path, ONE, "interleaved")
    assert_holds(path, parts(ONE).reshape(1, -1).astype(np.complex64), "real")


def test_an_archive_gives_its_only_signal_and_its_rate_and_lists_several(tmp_path):
    np.savez(tmp_path / "one.npz", rx=ONE, fs=2e6, fc=915e6, note="hello", t=np.arange(200), extra=np.array([{}]))
    np.savez(tmp_path / "two.npz", rx=ONE, tx=-ONE)

    recording = assert_holds(tmp_path / "one.npz", ONE)

    assert (recording.sample_rate_hz, recording.frequency_hz) == (2e6, 915e6)
    assert_refused(tmp_path / "two.npz", "rx; tx", "two.npz:rx")
    assert_holds(f"{tmp_path}/two.npz:tx", -ONE)
    assert_refused(f"{tmp_path}/two.npz:rz", "rz", "rx; tx")


@pytest.mark.parametrize(
    ("array", "lost"), [(ONE[0], 3), (parts(ONE), 3), (THREE, 3), (np.asfortranarray(THREE), 1), (THREE.T.copy(), 1)]
)
def test_a_file_cut_short_gives_its_whole_samples(tmp_path, array, lost):
    np.save(tmp_path / "x.npy", array)
    cut(tmp_path / "x.npy", 20)

    assert_holds(tmp_path / "x.npy", (THREE if 3 in array.shape else ONE)[:, :-lost], warning="cut short")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([1j, None]), "object array"),
        (np.zeros(0, complex), "empty"),
        (np.array(1j), "single number"),
        (np.array(["a", "b"]), "not numbers"),
        (np.array([1, 2, np.nan, 4], complex), "sample 2 is not finite"),
        (np.array([1, 1e300j]), "sample 1 is not finite"),
        (np.zeros((3, 4, 50), complex), "too many axes"),
        (np.zeros((50, 3)), "not I/Q"),
        (np.zeros((257, 258), np.complex64), "limit is 256"),
    ],
)
@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_what_is_not_a_recording_is_refused_with_its_cause(tmp_path, array, cause, name, save):
    save(tmp_path / name, array)

    assert_refused(tmp_path / name, cause)


def test_a_second_array_in_one_file_is_not_passed_over_in_silence(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        np.save(file, ONE)
        np.save(file, -ONE)

    assert_holds(tmp_path / "x.npy", ONE, warning="are not read")


def test_an_archive_entry_that_points_outside_is_refused(tmp_path):
    content = io.BytesIO()
    np.save(content, ONE)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("../x.npy", content.getvalue())

    assert_refused(tmp_path / "x.npz", "outside")


def test_opening_an_array_imports_no_heavy_library(tmp_path):
    np.save(tmp_path / "x.npy", ONE)
    code = "import sys, captures.formats as f; f.open_recording(sys.argv[1]).read(); print(*sys.modules)"

    modules = set(run_python(code, tmp_path / "x.npy").stdout.split())

    assert "captures.formats.npy" in modules
    assert not modules & {"scipy", "h5py", "sigmf", "numba", "matplotlib"}
