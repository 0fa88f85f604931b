import re

import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.data import reader
from ueg_jax.tables import table

CLEAN = "rs,zeta,e_c,error\n1,0,-0.0596,0.0005\n2,0.5,-0.0407,0.0002\n5,1,-0.0154,0.0001\n"
EXPECTED = [[1, 2, 5], [0, 0.5, 1], [-0.0596, -0.0407, -0.0154], [5e-4, 2e-4, 1e-4]]
GREEK = CLEAN.replace("zeta", "ζ")


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.splitlines()),
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    **{page: GREEK.encode(page) for page in ("utf-16", "utf-16-le", "utf-16-be", "cp1253", "cp932", "gbk")},
    "cp1252": f"# Müller\n{CLEAN}".encode("cp1252"),
    "spellings": CLEAN.replace("rs,zeta,e_c,error", "R_s, Polarization ,E_C [Hartree],σ"),
    "titles and blanks": f"Table 2, my run\n\n# note\n{CLEAN},,,\n\n# end\n",
    "numpy": "# " + CLEAN.replace(",", " "),
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("-0.0596", "-5.96D-2").replace("0.0005", "5.0d-04"),
    "brackets": "rs zeta ec\n1 0 -0.0596(5)\n2 0.5 -0.04070(20)\n5 1 -1.54(1)e-2\n",
    "plus or minus": "rs zeta ec\n1 0 -0.0596 ± 0.0005\n2 0.5 -0.0407 +/- 0.0002\n5 1 -0.0154±0.0001\n",
    "negated mRy": "zeta,rs,-e_c (mRy),error\n0,1,119.2,1\n0.5,2,81.4,0.4\n1,5,30.8,0.2\n",
    "units row": "rs,zeta,e_c,error\nbohr,-,mHa,Ha\n1,0,-59.6,5e-4\n2,0.5,-40.7,2e-4\n5,1,-15.4,1e-4\n",
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(read, form):
    data = read(SAME[form])
    close([data.rs, data.zeta, data.value, data.error], EXPECTED, rtol=1e-14)


@pytest.mark.parametrize(("unit", "size"), [("Ha", 1), ("mHa", 1e3), ("Ry", 2), ("mRy", 2e3), ("eV", 27.211386246)])
def test_units_by_header_or_option(read, unit, size):
    for header, option in [(f"e_c ({unit})", None), ("e_c", unit.lower())]:
        data = read(f"rs,{header}\n1,{-0.06 * size}\n", unit=option)
        close([data.zeta, data.value, data.error], [[0], [-0.06], [0]], rtol=1e-10)


def test_total_energies_and_susceptibilities(read):
    close(read("rs,e_total (Ry)\n5,-0.1512(1)\n").value, -0.0756 - 1.10495057 / 25 + 0.45816529 / 5, atol=1e-8)
    assert list(read("rs,χ/χ0\n1,1.152\n").quantity) == ["chi"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-0.0407", "nan", "line 3: e_c is 'nan'"),
        ("-0.0407", "inf", "line 3: value is inf"),
        ("-0.0407", "", "line 3: e_c is empty"),
        ("\n2,", "\n0,", "line 3: rs is 0, but must be positive"),
        (",0.5,", ",1.5,", "line 3: zeta is 1.5"),
        ("0.0002", "-0.0002", "line 3: error is -0.0002"),
        ("-0.0407", "-0,0407", "line 3: 5 values for 4 columns"),
        ("-0.0407", '"-0,0407"', "line 3: .* different decimal marks"),
        ("-0.0407", "-0.0407(3)", "line 3: .* disagree"),
        ("\n2,", "\n#DIV/0!,", "line 3: rs is '#DIV/0!'"),
        ("0.0002", "#WERT!", "line 3: error is '#WERT!'"),
        ("2,0.5,-0.0407,0.0002", "#REF!,#REF!,#REF!,#REF!", "line 3: rs is '#REF!'"),
        ("e_c", "energy", "line 1: expected a header"),
        ("e_c", "e_c (kcal)", "line 1: .*kcal"),
        ("error", "e_total", "line 1: both"),
        ("zeta", "zetta", "line 1: column 'zetta'"),
        ("rs", "rs (Å)", "line 1: .*atomic units"),
    ],
)
def test_faults_are_refused_by_line(read, old, new, cause):
    with pytest.raises(ValueError, match=f"mine.csv, {cause}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(("content", "cause"), [(b"", "no table"), (b"PK\x03\x04", "workbook"), (b"rs,ec", "no rows")])
def test_files_without_a_table(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_header_and_option_must_agree(read):
    with pytest.raises(ValueError, match="header says Ry, but the unit option says eV"):
        read("rs,e_c (Ry)\n1,-0.12\n", unit="eV")


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("rs,e_c\n1,-59.6\n", "look like e_c in mHa"),
        ("rs,e_c\n1,0.0596\n", "opposite sign"),
        ("rs,e_c\n1,1.174\n", "look like e_total in Ry"),
        ("rs,chi\n5,0.594\n", "look like χ0/χ"),
    ],
)
def test_values_that_look_like_something_else_warn(read, content, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(content)


@pytest.mark.slow
def test_a_million_rows(read):
    header, _, rows = CLEAN.partition("\n")
    data = read(f"{header}\n{rows * 333_334}")
    assert len(data) == 1_000_002
    close(data.value[-3:], EXPECTED[2])


def test_limits_on_size(read, tmp_path):
    with pytest.raises(ValueError, match="5,000,000 lines"):
        read(CLEAN + "\n" * table.MAX_LINES)
    with pytest.raises(ValueError, match="line 5: longer than the limit"):
        read(CLEAN + "1" * 10_001)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reader.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="500 MB"):
        ueg.read_data(tmp_path / "huge.csv")
