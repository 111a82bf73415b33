import numpy as np
import pytest

from tests.captures.signals import assert_holds, assert_refused, parts, signal

ONE = signal(60)


def rows(pattern, samples=ONE):
    return "".join(pattern.format(n=n, t=n * 5e-7, i=float(z.real), q=float(z.imag)) for n, z in enumerate(samples[0]))


TEXTS = {
    "commas": rows("{i},{q}\n"),
    "spaces": rows("  {i:.8e}   {q:.8e}\n"),
    "tabs": rows("{i}\t{q}\t\n"),
    "no last line end": rows("{i}, {q}\n").rstrip(),
    "one row": rows("{i}, {q}, "),
    "one row of semicolons": rows("{i};{q};").replace(".", ","),
    "a row of I and a row of Q": rows("{i} ") + "\n" + rows("{q} "),
    "MATLAB": rows("{i}{q:+}i\n"),
    "MATLAB's display": rows("   {i:.7f} + {q:.7f}i\n").replace("+ -", "- "),
    "a MATLAB row": rows("{i}{q:+}i,"),
    "MATLAB with decimal commas": rows("{i}{q:+}i\n").replace(".", ","),
    "NumPy": rows(" ({i:.18e}{q:+.18e}j)\n"),
    "old NumPy": rows(" ({i}+{q}j)\n"),
    "Octave": "# name: x\n# type: complex matrix\n" + rows(" ({i},{q})\n"),
    "header": "I,Q\n" + rows("{i},{q}\n"),
    "header with Q first": "Q,I\n" + rows("{q},{i}\n"),
    "quoted": '"Imag","Real"\n' + rows('"{q}","{i}"\n').replace(".", ","),
    "header in a comment": "# Q,I\n" + rows("{q} {i}\n"),
    "header with units": "Q (V) I (V)\n" + rows("{q} {i}\n"),
    "header above units": "Quadrature;In-phase\nV;V\n" + rows("{q};{i}\n"),
    "row numbers": ",Q,I\n" + rows("{n},{q},{i}\n"),
    "row numbers with no heading": '"Q" "I"\n' + rows('"{n}" {q} {i}\n'),
    "time with no header": rows("{t},{i},{q}\n"),
    "time last": "re,im,time\n" + rows("{i},{q},{t}\n"),
    "time of day": "time,I,Q\n" + rows("2024-01-02 12:00:{n:02},{i},{q}\n"),
    "time and complex": rows("{t}\t{i}{q:+}i\n"),
    "titles": "Capture 7, bench B\nRate,2000000\n\nReal,Imag\n" + rows("{i},{q}\n"),
    "a title with no header": "Capture 7, bench B\n" + rows("{i},{q}\n"),
    "empty rows": "\n\nI;Q\n;\n" + rows("{i};{q}\n\n") + ";\n\x1a",
    "decimal commas": "sep=;\nI;Q\n" + rows("{i};{q}\n").replace(".", ","),
    "decimal commas and tabs": rows("{i}\t{q}\n").replace(".", ","),
    "decimal commas and spaces": rows("{i} {q}\n").replace(".", ","),
    "typeset minus": rows("{i},{q}\n").replace("-", "−"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_same_samples(tmp_path, form):
    (tmp_path / "x.txt").write_text(TEXTS[form], encoding="utf-8")

    assert_holds(tmp_path / "x.txt", ONE)


@pytest.mark.parametrize("name", ["x.CSV", "x.dat", "x.infile", "x.mat", "x"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251", "shift_jis"])
def test_any_name_encoding_and_line_end_will_do(tmp_path, name, line_end, encoding):
    title = "\u0417\u0430\u043f\u0438\u0441\u044c 20 °\n"
    (tmp_path / name).write_bytes((title + TEXTS["header with Q first"]).replace("\n", line_end).encode(encoding))

    assert_holds(tmp_path / name, ONE)


@pytest.mark.parametrize(
    ("heading", "cell", "rate_hz"),
    [("time", "{t}", 2e6), ("Time (ms)", "{n}", 1e3), ("t_us", "{n}", 1e6), ("time", "{n}", None), ("t", "0", None)],
)
def test_a_time_column_gives_the_rate_unless_it_may_be_a_count(tmp_path, heading, cell, rate_hz):
    (tmp_path / "x.csv").write_text(f"{heading},I,Q\n" + rows(cell + ",{i},{q}\n"))

    assert assert_holds(tmp_path / "x.csv", ONE).sample_rate_hz == rate_hz


def test_complex_text_that_starts_with_long_silence_is_complex(tmp_path):
    samples = np.hstack([np.zeros((1, 1500), np.complex64), ONE])
    (tmp_path / "x.txt").write_text(rows("{i}{q:+}i\n", samples))

    assert_holds(tmp_path / "x.txt", samples)


def test_a_row_longer_than_the_part_that_is_looked_at_first_is_read_whole(tmp_path):
    samples = signal(12_000)
    (tmp_path / "x.txt").write_text(rows("{i:.8e},{q:.8e},", samples))

    assert_holds(tmp_path / "x.txt", samples)


def test_numbered_pairs_are_channels_and_named_pairs_are_a_choice(tmp_path):
    two = signal(num_channels=2)
    np.savetxt(tmp_path / "numbered.csv", parts(two), delimiter=",", header="I1,Q1,I2,Q2", comments="")
    np.savetxt(tmp_path / "named.csv", parts(two), delimiter=",", header="tx_i,tx_q,rx_i,rx_q", comments="")
    np.savetxt(tmp_path / "bare.csv", parts(two))
    np.savetxt(tmp_path / "complex.txt", two)

    assert_holds(tmp_path / "numbered.csv", two)
    assert_holds(tmp_path / "complex.txt", two)
    assert_refused(tmp_path / "named.csv", "tx_i,tx_q; rx_i,rx_q")
    assert_holds(f"{tmp_path}/named.csv:rx_i,rx_q", two[1:])
    assert_refused(tmp_path / "bare.csv", "FILE:I,Q")
    assert_holds(f"{tmp_path}/bare.csv:3,4", two[1:])


def test_one_real_column_is_read_only_as_told(tmp_path):
    (tmp_path / "x.txt").write_text(rows("{i}\n{q}\n"))

    assert_refused(tmp_path / "x.txt", "--format interleaved")
    assert_holds(tmp_path / "x.txt", ONE, "interleaved")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (TEXTS["header"] + "0.5", "cut short"),
        (TEXTS["header"] + "0.5,-", "cut short"),
        (TEXTS["one row"] + "0.5", "cut short"),
        ("n/a,0.5\n" + TEXTS["commas"], "line 1 for a title"),
        ("x,y\n" + TEXTS["commas"], "'x' for I"),
    ],
    ids=lambda value: value[-16:],
)
def test_what_is_left_out_or_assumed_is_said(tmp_path, text, warning):
    (tmp_path / "x.csv").write_text(text)

    assert_holds(tmp_path / "x.csv", ONE, warning=warning)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("I,Q\nn/a,0.5\n", "line 2: 'n/a'"),
        ("I,Q\n#VALUE!,0.5\n", "line 2: '#VALUE!'"),
        ("0.5,oops\n", "line 1: 'oops'"),
        ("0.5,0.5\n0.5\n", "line 2: it has 1 values"),
        ("0.5,(0.25)\n", "'(0.25)'"),
        ("0.5,0.5\nnan,0\n", "sample 1 is not finite"),
        ("magnitude,phase\n", "cannot tell"),
        ("time,volts\n", "cannot tell"),
        ("time,I,Q\n", "names 3 columns"),
    ],
)
def test_a_doubtful_cell_or_header_is_refused_rather_than_misread(tmp_path, start, cause):
    (tmp_path / "x.csv").write_text(start + TEXTS["commas"])

    assert_refused(tmp_path / "x.csv", cause)


@pytest.mark.parametrize("mark", ",.")
def test_marks_that_may_separate_thousands_are_refused(tmp_path, mark):
    (tmp_path / "x.csv").write_text(f"I;Q\n1{mark}729;-356\n12;-2{mark}001\n")

    assert_refused(tmp_path / "x.csv", "thousands")
