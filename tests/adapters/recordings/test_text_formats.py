"""Text that is more than one plain table, and files that are not text at all."""

import bz2
import gzip

import numpy as np
import pytest

from nextshot.adapters.files.text import read_text
from nextshot.algorithms.errors import InputError
from support.files import WIDE, library, notes, rows, sweep


@pytest.fixture
def saved(tmp_path):
    def save(content, name="run.dat"):
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


def scan(number, points):
    head = f"#S {number}  ascan  tth 0 1\n#D Mon Jan 6 10:00:00 2025\n#N 4\n"
    head += "#L Two Theta  Epoch  I0  I0\n"
    lines = [f"{t} {i} {y} {y}\n@A 1 2 3 4\\\n 5 6 7 8\n" for i, (t, y) in enumerate(points)]
    return head + "".join(lines) + "#C done\n\n"


SCANS = np.random.default_rng(0).normal(size=(4, 6, 2)).round(3)
MOTORS = "".join(f"#O{i} m{i}  \n" for i in range(60))
SPEC = f"#F run\n#E 1736150000\n{MOTORS}\n" + "".join(map(scan, (1, 2, 7, 2), SCANS))


@pytest.mark.parametrize(
    ("run", "key"), [("1", "1.1"), ("7", "7.1"), ("2.1", "2.1"), ("last", "2.2")]
)
def test_a_spec_scan_is_read_as_silx_reads_it(saved, run, key):
    path = saved(SPEC)
    file = library("silx.io.specfile").SpecFile(str(path))
    expected = file[key].data[[0, 2]].T
    file.close()
    np.testing.assert_allclose(sweep(path, "Two Theta", "I0", part=run), expected)
    np.testing.assert_allclose(sweep(path, 1, 4, part=run), expected)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (None, "choose a scan with --run.*1 'ascan tth 0 1', 2.1 .*, 7 .*, 2.2 .*, 8 "),
        ("2", "choose a scan.*are 2.1 'ascan tth 0 1', 2.2"),
        ("3", "there is no scan '3'"),
        ("8", "scan 8 has no points"),
    ],
)
def test_spec_scans_are_never_merged(saved, run, cause):
    with pytest.raises(InputError, match=cause):
        sweep(saved(SPEC + scan(8, [])), 1, 3, part=run)


def test_one_spec_scan_needs_no_number_and_may_be_cut_short(saved):
    path = saved(gzip.compress((scan(5, SCANS[0]) + "0.5 6 1").encode()))
    np.testing.assert_array_equal(sweep(path, "Two Theta", "I0"), SCANS[0])
    assert "line 25: it has 3 cells" in notes(path, "Two Theta", "I0")[1]


@pytest.mark.parametrize("noise", ["", "2 0.5 0.1 30 0.2\n4 0.6 0.1 40 0.2\n"])
@pytest.mark.parametrize("frequencies", [[1, 5, 9, 4.8, 5, 5.2], [6, 5, 4, 3, 2, 1]])
def test_every_sweep_of_a_two_port_is_read_and_its_noise_data_are_not(saved, frequencies, noise):
    skrf = library("skrf")
    numbers = np.random.default_rng(0).uniform(size=(6, 8))
    lines = [" ".join(map(str, [f, *x])) + "\n" for f, x in zip(frequencies, numbers, strict=True)]
    options = "! A cavity\n# MHz S MA R 50\n"
    alone = [skrf.Network(str(saved(options + line, "point.s2p"))) for line in lines]
    path = saved(options + "".join(lines) + noise, "cavity.s2p")
    found = rows(path, {"value": "S21"}, settings={"f": WIDE}, channels=("I", "Q"))
    np.testing.assert_allclose(
        [(f, x["I"] + 1j * x["Q"]) for f, x in found], [(x.f[0], x.s[0, 1, 0]) for x in alone]
    )


@pytest.mark.parametrize("gap", ["\n", ""])
def test_one_of_two_titled_tables_is_chosen_by_its_title(saved, gap):
    curve = [(0.5 * i, 1 / (1 + i)) for i in range(6)]
    rates = [(2.0 * i, 80.5 + i) for i in range(9)]
    first, second = ("".join(f"  {t}\t  {y}\n" for t, y in each) for each in (curve, rates))
    head = 'ALV-7004\nAngle [deg] :\t90.0\n\n"Correlation"\n'
    path = saved(f'{head}{first}{gap}"Count Rate"\n{second}\nMonitor Diode\t512.5\n')
    with pytest.raises(InputError, match=r"second table.*--group TITLE, or split the file$"):
        sweep(path, 1, 2)
    assert sweep(path, 1, 2, part="Correlation") == curve
    assert sweep(path, 1, 2, part="count rate") == rates
    with pytest.raises(InputError, match="no table titled 'Counts'"):
        sweep(path, 1, 2, part="Counts")


FIELDS = "0;1000;3;frequency;3;2;1\n0;1000;3;r;0.5;0.25;nan\n"


@pytest.mark.parametrize("header", ["chunk;timestamp;size;fieldname;;;\n", ""])
def test_a_labone_row_is_a_column_and_a_chunk_is_a_run(saved, header):
    assert sweep(saved(header + FIELDS), "frequency", "r") == [(3, 0.5), (2, 0.25)]
    path = saved(header + FIELDS + "1;2000;2;frequency;7;8;\n1;2000;2;r;1.234;2;\n")
    assert sweep(path, "frequency", "r", part="1") == [(7, 1.234), (8, 2)]
    with pytest.raises(InputError, match="choose a sweep with --run"):
        sweep(path, "frequency", "r")


def test_a_table_on_its_side_is_named_as_that(saved):
    with pytest.raises(InputError, match=r"line 1: the numbers follow their name.*transpose"):
        sweep(saved("t,1,2,3,4\ny,5,6,7,8\n"))


DOUBLES = np.random.default_rng(0).normal(size=256).astype(">f8").tobytes()


@pytest.mark.parametrize(
    ("content", "name", "kind"),
    [
        (DOUBLES, "epr.DTA", "Bruker BES3T"),
        (DOUBLES, "epr.bin", "binary file of no known format"),
        ("##TITLE=x\n##JCAMP-DX=4.24\n##XYDATA=(X++(Y..Y))\n0 1 2\n2 3 4\n", "a.txt", "JCAMP-DX"),
        ("##TITLE=x\n##JCAMP-DX=5\n0 1\n2 3\n".encode("utf-16"), "a.txt", "JCAMP-DX"),
        ("CITIFILE A.01.00\nBEGIN\n1,2\n3,4\n", "a.txt", "CITIfile"),
        ('<?xml version="1.0"?>\n<counts>\n1 2\n3 4\n</counts>\n', "a.txt", "XML"),
        ("SIMPLE  =                    T" + " " * 2850, "a.txt", "FITS"),
        (bz2.compress(b"1,2\n"), "a.txt", "bzip2"),
        (gzip.compress(b"TDSm\x0e\0\0\0"), "a.txt", "TDMS file, which cannot be piped"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 20 else "",
)
def test_a_format_that_is_not_read_is_refused_by_its_name(saved, content, name, kind):
    with pytest.raises(InputError, match=f"^this is .*{kind}"):
        sweep(saved(content, name), 1, 2)


def test_a_line_end_that_was_translated_twice_is_one(saved):
    path = saved("t,y\r\r\n1,2\r\r\n\r\r\n3,\r\r\n4,5\r\r\n")
    assert notes(path)[0].endswith("line 4")
    assert read_text(path) == "t,y\n1,2\n\n3,\n4,5\n"


def test_much_that_positions_leave_unread_is_pointed_out(saved, tmp_path):
    wide = "".join(f"{i} 1 2 3 4\n" for i in range(10))
    assert "only 20 of the file's 50 numbers" in notes(saved(wide), 1, 2)[0]
    assert notes(saved("t y a b c\n" + wide)) == []
    narrow = "".join(f"{i} 1\n" for i in range(12))
    assert notes(saved(narrow), 1, 2) == []
    assert "only 24 of the file's 74" in notes(saved(f"{wide}Summary\n{narrow}"), 1, 2)[0]
    np.save(tmp_path / "matrix.npy", np.ones((10, 5)))
    assert "only 20 of the file's 50" in notes(tmp_path / "matrix.npy", 1, 2)[0]


@pytest.mark.parametrize(
    ("header", "t"), [("t (usec),y", 1), ("t,y\nus,V", "t"), ("t y\n[µs] V", 1)]
)
def test_a_unit_in_a_header_is_checked_whichever_way_the_column_is_chosen(saved, header, t):
    path = saved(f"{header}\n" + "1,2\n3,4\n5,6\n".replace(",", "," if "," in header else " "))
    assert len(sweep(path, t, unit="µs")) == 3
    with pytest.raises(InputError, match="but the setting is in ns"):
        sweep(path, t, unit="ns")
