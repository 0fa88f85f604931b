"""Which column is which, and what becomes of those that are not understood."""

import json
import re
import shlex
import tomllib

import pytest

from tests.support import close
from ueg_jax.cli.arguments import load_data, parse_columns

ROWS = "1,-0.0598,0.0005\n2,-0.0448,0.0002\n"
EXPECTED = [[1, 2], [0, 0], [-0.0598, -0.0448], [5e-4, 2e-4]]
WIDE = "1,-0.0598,-0.0545,-0.0316\n2,-0.0448,-0.0407,-0.0239\n"


def table(data):
    return [data.rs, data.zeta, data.value, data.error]


def offered(error):
    """The option in a refusal, whose three spellings must agree."""
    words, python, recipe = re.search(r"--columns (.*) \(Python: columns=(.*); recipe: (.*) under", str(error)).groups()
    assert parse_columns(shlex.split(words)) == json.loads(python) == tomllib.loads(recipe.replace(", ", "\n"))
    return json.loads(python)


@pytest.mark.parametrize(
    "text",
    [
        f"rs,e_c,\n{ROWS}",
        f"rs,e_c\n{ROWS}",
        f"rs e_c\n{ROWS.replace(',', ' ')}",
        f"rs,e_c,noise\n{ROWS}",
        f"R,DMC energy,error\n{ROWS}",
        f"R   DMC energy   error\n{ROWS.replace(',', ' ')}",
        f"# my run\n# R E error\n{ROWS.replace(',', ' ')}",
        f"rs,e_c (DMC),error\n{ROWS}",
        "1 -0.0598(5)\n2 -0.0448(2)\n",
        "rs,E (mRy)\n1,-119.6(10)\n2,-89.6(4)\n",
        "r_s (bohr),polarization,E/N,error\n1,0,0.586985,0.0005\n2,0,0.002355,0.0002\n",
        "rs,e_c,e_total,error\n1,-0.0598,0.586985,0.0005\n2,-0.0448,0.002355,0.0002\n",
    ],
)
def test_a_refusal_gives_the_option_that_reads_the_file(read, text, recwarn):
    with pytest.raises(ValueError, match=r"mine.csv, line \d") as refusal:
        read(text)
    close(table(read(text, columns=offered(refusal.value))), EXPECTED, atol=1e-6)
    assert all("'e_total' is not used" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    "head",
    [
        "rs,zeta=0,zeta=0.5,zeta=1",
        "rs,para,ζ = 1/2,ferro",
        "rs\\zeta,0,0.5,1",
        "rs,z0,z0.5,z1",
        "rs,E(ζ=0),E(ζ=0.5),E(ζ=1)",
        ",zeta,,\nrs,0,0.5,1",
    ],
)
def test_a_wide_table_needs_its_quantity(read, head):
    with pytest.raises(ValueError, match="e_c or e_total") as refusal:
        read(f"{head}\n{WIDE}")
    data = read(f"{head}\n{WIDE}", columns=offered(refusal.value))
    values = [-0.0598, -0.0448, -0.0545, -0.0407, -0.0316, -0.0239]
    close(table(data), [[1, 2] * 3, [0, 0, 0.5, 0.5, 1, 1], values, [0] * 6])


@pytest.mark.parametrize(
    "head",
    [
        "rs,e_c (zeta=0) [mHa],error,e_c (zeta=1) [mHa],error",
        "# mHa\nrs,ec_para,err_para,ec_ferro,err_ferro",
        ",Paramagnetic,,Ferromagnetic,\nrs,e_c (mHa),error,e_c (mHa),error",
        "rs,ζ=0,,ζ=1,\n,e_c,error,e_c,error\nbohr,mHa,mHa,mHa,mHa",
    ],
)
def test_a_wide_table_with_errors_and_gaps(read, head):
    data = read(f"{head}\n1,-59.8,0.5,,\n2,-44.8,0.2,-23.9,0.1\n")
    close(table(data), [[1, 2, 2], [0, 0, 1], [-0.0598, -0.0448, -0.0239], [5e-4, 2e-4, 1e-4]], rtol=1e-14)


def test_a_wide_table_split_at_spaces(read):
    data = read(f"rs zeta = 0 zeta = 0.5 zeta = 1\n{WIDE.replace(',', ' ')}", columns={"values": "e_c"})
    assert list(data.zeta) == [0, 0, 0.5, 0.5, 1, 1]


def test_other_columns_of_numbers_are_reported_until_they_are_ignored(read):
    text = "rs,N,twist,e_c,error\n1,54,0.25,-0.0598,0.0005\n2,54,0.5,-0.0448,0.0002\n"
    with pytest.warns(UserWarning, match="column 'N' is not used"), pytest.warns(UserWarning, match="ignore=twist"):
        close(table(read(text)), EXPECTED)
    close(table(read(text, columns={"ignore": ["N", 3]})), EXPECTED)
    with pytest.raises(ValueError, match=r"column 'm' .*zeta=m.*ignore=m"):
        read(text.replace("twist", "m"))


@pytest.mark.parametrize("cell", ["±0.0005", "(5)", "<0.001", "5%", "1/2", "0.0005 or so"])
def test_a_column_of_something_like_numbers_is_reported(read, cell):
    with pytest.warns(UserWarning, match="column 'x' is not understood"):
        read(f"rs,e_c,x\n1,-0.0598,{cell}\n")


def test_energies_beside_their_variances(read):
    text = "rs E_total Variance\n1 0.586985 +/- 0.0005   0.0123 +/- 0.0002\n2 0.002355 +/- 0.0002   0.0023 +/- 0.0002\n"
    with pytest.warns(UserWarning, match="column 'Variance' is not used"):
        close(table(read(text)), EXPECTED, atol=1e-6)


def test_one_zeta_for_the_whole_table(read):
    assert list(read("# partly polarized\nrs,e_c\n1,-0.0545\n", columns={"fixed_zeta": "0.5"}).zeta) == [0.5]
    with pytest.raises(ValueError, match=r"line 2: .*disagree about ζ"):
        read("rs,zeta,e_c\n1,0,-0.0598\n", columns={"fixed_zeta": 1})


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"eror": 3}, "did you mean 'error'"),
        ({"e_c": "E"}, "the columns are 'rs', 'e_c' and 'error'"),
        ({"error": 7}, "the columns are 'rs', 'e_c' and 'error'"),
        ({"rs": 0}, "position from 1"),
        ({"zeta": 1}, "that column is rs.*fixed_zeta=1"),
        ({"zeta": 0.5}, "fixed_zeta"),
        ({"zeta": "0.5"}, "fixed_zeta"),
        ({"fixed_zeta": 2}, "between -1 and 1"),
        ({"e_c": 2, "error": 2}, "that column is e_c"),
        ({"e_c": 2, "chi": 3}, "exclude each other"),
        ({"values": "energy"}, "unknown quantity"),
        ({"values": "e_total"}, "no column .* ζ"),
    ],
)
def test_bad_choices(read, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"rs,e_c,error\n{ROWS}", columns=columns)


def test_files_of_one_name_are_distinct_sources(read):
    first, second, third = (read(f"# run {i}\nrs,e_c,error\n{ROWS}", f"run{i}/e.csv") for i in (1, 2, 3))
    assert first.sources == (first + first).sources == ["e.csv"]
    assert (first + second[:1] + third).notes == {f"run{i}/e.csv": f"run {i}" for i in (1, 2, 3)}
    assert list((first + (second + first)).source[::2]) == ["run1/e.csv", "run2/e.csv", "run1/e.csv"]


def test_the_command_says_what_it_read(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("R,E/N,s\n1,1.174,0.001\n2,0.0041,\n")
    assert len(load_data([str(tmp_path / "a.csv"), "ruggeri_2018"], "Ry", ["rs=R", "e_total=E/N", "error=3"])) == 4
    assert capsys.readouterr().err == (
        "read a.csv: 2 rows of e_total in Ry; rs 1 and 2; ζ 0; 1 without an error bar; ζ is not given\n"
    )
    with pytest.raises(ValueError, match="such as rs=R"):
        load_data(["benchmark"], None, ["rs"])
