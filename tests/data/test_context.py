"""ζ and the unit in titles, comments and words. Any warning that a test does not expect fails it."""

import pytest

from tests.support import close

HEAD = "rs e_c error\n"
PARA = "1 -0.0598 0.0001\n2 -0.0448 0.0001\n5 -0.0282 0.0001\n"
HALF = "1 -0.0545 0.0001\n2 -0.0407 0.0001\n"
FERRO = "1 -0.0316 0.0001\n2 -0.0239 0.0001\n"
IN_MRY = "1 -119.6 0.2\n2 -89.6 0.2\n"


def csv(text):
    return text.replace(" ", ",")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("zeta = 0", "zeta = 1"),
        ("Paramagnetic", "Ferromagnetic"),
        ("# ζ=0.0", "# ζ=1.0"),
        ("zeta 0", "zeta 1"),
        ("[zeta: 0]", "[zeta: 1]"),
        ("Unpolarized", "Polarized"),
        ("non-spin-polarised gas", "Fully spin-polarised gas"),
        ("PM", "FM"),
        ("--- para ---", "--- ferro ---"),
        ("0% polarized", "100 % polarized"),
        ("1. Paramagnetic fluid", "2. Ferromagnetic fluid"),
        (r"$\zeta = 0$", r"$\zeta = 1$"),
        ("# N_up = 27, N_down = 27", "# N_up = 54, N_down = 0"),
        ("Spin polarization of 0", "Spin polarization of 1"),
    ],
)
def test_block_titles(read, first, second):
    for text in [
        f"{HEAD}{first}\n{PARA}\n{second}\n{FERRO}",
        f"{csv(HEAD)}{first},,\n{csv(PARA)}{second},,\n{csv(FERRO)}",
        f"Paramagnetic and ferromagnetic energies\n{first}\n{HEAD}{PARA}\n{second}\n{HEAD}{FERRO}",
    ]:
        assert list(read(text).zeta) == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    "title",
    [
        "# zeta = 0.5",
        "# ζ = 1/2",
        "% xi=.5",
        "zeta;0,5",
        "Table 3. DMC energies at ζ = 0.50, 54 electrons",
        "# partially polarized, zeta=5e-1",
        "# zeta = 0.5\n# a spin-polarized run",
        "# polarization: 50%",
        "# run_zeta0.5",
        "# spin polarisation (zeta) = 0.5",
        "# zeta = (n_up - n_down)/n = 0.5",
        "# zeta = 0.5; see the other file for the ferromagnetic gas",
    ],
)
def test_one_zeta_above_the_table(read, title):
    assert list(read(f"{title}\n{HEAD}{HALF}").zeta) == [0.5, 0.5]


@pytest.mark.parametrize("encoding", ["cp1253", "cp932", "gbk", "cp949", "utf-16"])
def test_zeta_in_a_legacy_code_page(read, encoding):
    assert list(read(f"# ζ = 0.5\n{HEAD}{HALF}".encode(encoding)).zeta) == [0.5, 0.5]


def test_zeta_beside_a_stray_byte(read):
    assert list(read(b"# M\xfcller\n" + f"# ζ = 0.5\n{HEAD}{HALF}".encode()).zeta) == [0.5, 0.5]


@pytest.mark.parametrize(
    "title",
    [
        "# written at 3:15 PM",
        "# triple-zeta basis, cutoff 30 Ry",
        "# Datos para el ajuste de la energía",
        "# Hartree-Fock nodes; 1 Ha = 27.211 eV",
        "# converted from Ry",
        "# Z = 1",
        "# polarized: false",
        "Results for e_c against rs, 2nd run\nN = 54",
    ],
)
def test_words_that_say_nothing(read, title):
    data = read(f"{title}\n{HEAD}{PARA}")
    close([data.zeta, data.value], [[0, 0, 0], [-0.0598, -0.0448, -0.0282]])


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("phase", "para para para ferro ferro"),
        ("state", "PM PM PM FM FM"),
        ("zeta", "unpolarized 0 0/2 100% polarized"),
        ("run", "a_zeta0 b_zeta0 c_zeta0 a_zeta1 b_zeta1"),
        ("polarized", "no no no yes yes"),
        ("", "Paramagnetic   Ferromagnetic "),
        ("n_up,n_down", "7,7 7,7 7,7 14,0 14,0"),
    ],
)
def test_zeta_in_a_column_of_words(read, title, cells):
    rows = zip([title, *cells.split(" ")], csv(HEAD + PARA + FERRO).splitlines(), strict=True)
    assert list(read("\n".join(map(",".join, rows))).zeta) == [0, 0, 0, 1, 1]


def test_zeta_at_the_end_of_a_line_or_in_a_title(read):
    assert list(read(HEAD + PARA.replace("\n", " # para\n") + FERRO.replace("\n", " # ζ=1\n")).zeta) == [0, 0, 0, 1, 1]
    for head in ["rs e_c error # zeta = 0.5\n", "rs e_c (zeta = 0.5) error\n"]:
        assert list(read(head + HALF).zeta) == [0.5, 0.5]
    assert list(read(csv(f"rs e_c error zeta=0.5\n{HALF}")).zeta) == [0.5, 0.5]


def test_a_susceptibility_is_at_zeta_0(read):
    assert list(read("# spin-polarized DMC, up to the ferromagnetic instability\nrs chi\n1 1.152\n").zeta) == [0]


def test_a_unit_that_is_not_known_is_reported(read):
    with pytest.warns(UserWarning, match="line 1: 'errors in percent' names a unit"):
        read(f"# errors in percent\n{HEAD}{PARA}")


@pytest.mark.parametrize(
    ("text", "message", "zeta"),
    [
        (f"{HEAD}{PARA}Ferromagnetic\n{FERRO}", "lines 2, 3 and 4: .*ζ = 0 is taken", [0, 0, 0, 1, 1]),
        (f"{HEAD}{HALF}All for zeta = 0.5\n", "line 4: .*under the table", [0.5, 0.5]),
        (f"# zeta = half\n{HEAD}{HALF}", "line 1: 'zeta = half' is not understood", [0, 0]),
        (f"# spin = 0.5\n{HEAD}{HALF}", "line 1: .*not understood", [0, 0]),
        (f"# ? = 0.5\n{HEAD}{HALF}", "line 1: .*not understood", [0, 0]),
        (f"# zeta = 0, 0.5\n{HEAD}{HALF}", "line 1: .*one ζ", [0, 0]),
        (f"{HEAD}5 -0.0282 0.0001\nSecond phase\n{HALF}", "line 3: 'Second phase' is not understood", [0, 0, 0]),
        (f"{HEAD}{PARA}\n{HALF}", "lines 2 and 6: different values have rs = 1", [0] * 5),
        (f"{HEAD}{FERRO}", "or like ζ = 1|look like ζ = 1", [0, 0]),
        (f"{HEAD}# near the ferromagnetic transition\n{PARA}", "line 2: .*not understood", [0, 0, 0]),
        ("# ferromagnetic\nrs,zeta,e_c\n1,0,-0.0598\n", "line 1: .*its rows have ζ = 0", [0]),
        ("rs,spin,e_c\n1,U,-0.0598\n", "column 'spin' is not understood", [0]),
    ],
)
def test_doubts_about_zeta_are_reported(read, text, message, zeta):
    with pytest.warns(UserWarning, match=message):
        assert list(read(text).zeta) == zeta


def test_zeta_in_the_name_of_the_file_alone(read):
    with pytest.warns(UserWarning, match="fixed_zeta=0.5"):
        read(HEAD + HALF, "dmc_zeta0.5.dat")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"# partially polarized\n{HEAD}{HALF}", 1),
        (f"# zeta = 2\n{HEAD}{HALF}", 1),
        (f"{HEAD}{PARA}zeta = 0.5 and 1\n{HALF}{FERRO}", 5),
        (f"{HEAD}{PARA}zeta = 0\n{FERRO}zeta = 1\n", 8),
        (f"{HEAD}{PARA}1* -0.0316 0.0001\n* ferromagnetic\n", 6),
    ],
)
def test_an_unclear_zeta_is_refused(read, text, line):
    with pytest.raises(ValueError, match=f"line {line}: .*fixed_zeta"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        f"# Energies in mRy\n{HEAD}{IN_MRY}",
        f"Correlation energy (mRy/electron)\n{HEAD}{IN_MRY}",
        f"{HEAD}units: millirydberg\n{IN_MRY}",
        f"{HEAD}{IN_MRY}All energies and errors are in mRy.\n",
        f"# in Ha\n{HEAD}1 -0.0598 0.0001\n# in mRy\n2 -89.6 0.2\n",
        f"# energies in Ry, errors in mHa\n{HEAD}1 -0.1196 0.1\n2 -0.0896 0.1\n",
        "rs e_c error unit\n1 -59.8 0.1 mHa\n2 -0.0896 0.0002 Ry\n",
    ],
)
def test_units_in_words(read, text):
    data = read(text)
    close([data.value, data.error], [[-0.0598, -0.0448], [1e-4, 1e-4]], rtol=1e-14)


def test_the_header_outranks_words_about_the_unit(read):
    with pytest.warns(UserWarning, match="line 1: 'all in eV' is not used, since the unit is given as mRy"):
        close(read(f"# all in eV\nrs e_c(mRy) error\n{IN_MRY}").value, [-0.0598, -0.0448], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("rs,zeta,e_c,error\n1,0,-0.0598,0.0001\nmean,,-0.05,\n", 3),
        ("rs,zeta,e_c\nN = 54\n1,0,-0.0598\n", 2),
        ("R,Z,E\n2,0,-0.0448\nrs,zeta,e_c\n1,0,-0.0598\n", 2),
    ],
)
def test_numbers_outside_the_rows_are_reported(read, text, line):
    with pytest.warns(UserWarning, match=f"line {line}: numbers outside the rows"):
        assert len(read(text)) == 1


def test_the_summary_says_what_was_read(read):
    data = read(f"# in Ha\n{HEAD}zeta = 0\n{PARA}# 10 -0.0186 0.0001\nzeta = 1\n1 -0.0316 -\n")
    assert data.describe() == (
        "mine.csv: 4 rows of e_c in Ha; rs 1 to 5; ζ 0 and 1; 1 without an error bar; ζ from lines 3 and 8; "
        "line 7 left out"
    )
