import struct
import wave

import numpy as np
import pytest
import scipy.io.wavfile

from tests.captures.signals import assert_holds, assert_refused, cut, signal, words

ONE = signal()
SHORTS = words(ONE, "<i2")
FORMAT = struct.pack("<HHIIHH", 1, 2, 48000, 192000, 4, 16)


def chunk(kind, content, size=None):
    return kind + struct.pack("<I", len(content) if size is None else size) + content + bytes(len(content) % 2)


@pytest.mark.parametrize("word", ["u1", "<i2", "<i4", "<f4", "<f8"])
@pytest.mark.parametrize("samples", [ONE, signal(num_channels=2)], ids=["stereo", "four tracks"])
def test_integers_and_floats_are_read_with_their_rate(tmp_path, word, samples):
    scipy.io.wavfile.write(tmp_path / "x.wav", 2_400_000, words(samples, word))

    assert assert_holds(tmp_path / "x.wav", samples).sample_rate_hz == 2.4e6


def test_words_of_24_bits_are_read(tmp_path):
    with wave.open(str(tmp_path / "x.wav"), "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        file.writeframes(words(ONE, "<i4").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes())

    assert_holds(tmp_path / "x.wav", ONE)


def test_rf64_extensible_formats_and_other_chunks_are_read(tmp_path):
    extensible = b"\xfe\xff" + FORMAT[2:] + struct.pack("<HHIH", 22, 16, 3, 1) + bytes(14)
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, SHORTS.nbytes, 200, 0))
    chunks = sizes + chunk(b"fmt ", extensible) + chunk(b"auxi", b"odd") + chunk(b"data", SHORTS.tobytes(), 2**32 - 1)
    (tmp_path / "x.wav").write_bytes(b"RF64\xff\xff\xff\xffWAVE" + chunks + chunk(b"LIST", b"notes"))

    assert_holds(tmp_path / "x.wav", ONE)


@pytest.mark.parametrize("size", [0, 400])
def test_a_file_whose_recorder_never_wrote_its_last_size_is_read_to_its_end(tmp_path, size):
    (tmp_path / "x.wav").write_bytes(
        b"RIFF\0\0\0\0WAVE" + chunk(b"fmt ", FORMAT) + chunk(b"data", SHORTS.tobytes(), size)
    )

    assert_holds(tmp_path / "x.wav", ONE, warning="not closed")


@pytest.mark.parametrize(
    ("name", "frequency_hz"),
    [
        ("SDRSharp_20240101_120000Z_98100000Hz_IQ.wav", 98.1e6),
        ("SDRSharp_20150804_204012Z_1090000kHz_IQ.WAV", 1090e6),
        ("HDSDR_20240101_120000Z_7100kHz_RF.wav", 7.1e6),
        ("baseband_433920000Hz_12-00-00_01-01-2024.wav", 433.92e6),
        ("model_16b_1050kHz.wav", None),
    ],
)
def test_the_centre_frequency_comes_only_from_a_recorder_s_name(tmp_path, name, frequency_hz):
    scipy.io.wavfile.write(tmp_path / name, 48000, SHORTS)

    assert assert_holds(tmp_path / name, ONE).frequency_hz == frequency_hz


def test_a_cut_file_gives_its_whole_samples_and_mono_is_refused(tmp_path):
    scipy.io.wavfile.write(tmp_path / "x.wav", 48000, SHORTS)
    cut(tmp_path / "x.wav", 5)
    scipy.io.wavfile.write(tmp_path / "mono.wav", 48000, SHORTS[:, 0].copy())

    assert_holds(tmp_path / "x.wav", ONE[:, :-2], warning="cut short")
    assert_refused(tmp_path / "mono.wav", "not I/Q")
