"""Small sets of our own, in the layouts of GMTKN55, ACCDB and GSCDB."""

import shutil
import sys

import openpyxl
import pytest

from tests.support import close
from ueg_jax.molecules import geometries
from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import KCAL_PER_MOL
from ueg_jax.molecules.reactions import read_reactions

SCRIPT = 'if [ "$TMER" == "" ]\nthen\n  tmer=tmer2++\nfi\nf=$1\nw=$2\ntouch was_run\n\n'
GMTKN55 = {
    ".res": "for i in IP; do\n  bash .res | awk '{print $8}'\ndone\n",
    "IP/.res": SCRIPT + "$tmer {na+,na}/$f  x  1 -1 $w  118.5\n",
    "IP/na/struc.xyz": "1\n\nNa 0 0 0\n",
    "IP/na/.UHF": "1\n",
    "IP/na/PBEh-3c/coord": "an output folder, which is not read",
    "IP/na+/struc.xyz": "1\n\nNa 0 0 0\n",
    "IP/na+/.CHRG": "+1\n",
    "IP/o2/coord": "$coord\n 0 0 0 o\n 0 0 2.286569 o f\n$eht charge=0 unpaired=2\n$end\n",
    "PA/.res": SCRIPT + "$tmer h2{,p}/$f x 1 -1 $w 106.2 0 1 # a comment\n$tmer h/$f x -1 $w 313.8 a label\n",
    "PA/.resRC": "tmer2++\th2/$f\th/$f\tx\t-1\t2\t$w\t109.5\n",
    "PA/h/coord": "$coord angs\n 0 0 0 h\n$end\n",
    "PA/h2/struc.xyz": "2\n\nH 0 0 0\nH 0 0 0.74\n",
    "PA/h2p/struc.xyz": "3\n\nH 0 0 0\nH 0 0 0.87\nH 0 0.75 0.43\n",
    "PA/h2p/coord": "$coord\n 0 0 0 h\n 0 0 1.6 h\n 0 1.4 0.8 h\n$eht charge=1 unpaired=0\n$end\n",
}
MOLECULES = {"my_h2.xyz": "2\n0 1\nH 0 0 0\nH 0 0 0.74\n", "my_h.xyz": "1\n0 2\nH 0 0 0\n"}
ACCDB = {f"Geometries/{name}": text for name, text in MOLECULES.items()} | {
    "Geometries/short.xyz": "2\n0 2\nO 0 0 0\n",
    "Databases/Mine/DatasetEval_kcal.csv": "MY_1,-1,my_h2,2,my_h,109.5\n",
    "Databases/Mine/DatasetEval_kj.csv": "MY_1,-1,my_h2,2,my_h,458.148\n",
    "Databases/Mine/DatasetEval.csv": "MY_1,-1,my_h2,2,my_h,0.174499\n",
}
GSCDB_ROWS = [["Reaction", "Dataset", "Reference", "Stoichiometry"], ["MY_1", "MY", 0.174499, "-1,my_h2,2,my_h"]]
GSCDB = {f"xyz_files/{name}": text for name, text in MOLECULES.items()} | {
    "xyz_files/h_in_field.xyz": "1\ncharge=0, multiplicity=2, multipole_field={'Z': 0.01}, num_threads=1\nH 0 0 0\n",
    "Info/DatasetEval.csv": 'Reaction,Dataset,Reference,Stoichiometry\nMY_1,MY,0.174499,"-1,my_h2,2,my_h"\n',
}


@pytest.fixture
def lay(tmp_path, monkeypatch):
    def lay(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    monkeypatch.chdir(tmp_path)
    return lay


def equation(reaction):
    return reaction.name, reaction.group, {molecule.name: count for count, molecule in reaction.terms}


def check_hydrogen(reactions):
    assert list(map(equation, reactions)) == [("MY_1", "MY", {"my_h2": -1, "my_h": 2})]
    close(reactions[0].energy / KCAL_PER_MOL, 109.5, atol=1e-3)


def test_gmtkn55s_molecules_have_their_states(lay):
    molecules = read_molecules(lay(GMTKN55) / "IP")
    assert {name: (x.charge, x.unpaired) for name, x in molecules.items()} == {
        "na": (0, 1),
        "na+": (1, 0),
        "o2": (0, 2),
    }
    close(molecules["o2"].positions[1][2], 1.21, atol=1e-6)
    assert read_molecules("IP/na/struc.xyz", "IP/na+/struc.xyz", "IP/o2/coord") == molecules
    assert read_molecules("IP/na+/struc.xyz")["struc"].charge == 1


@pytest.mark.parametrize("path", ["IP", "IP/.res"])
def test_a_subset_of_gmtkn55(lay, path):
    lay(GMTKN55)
    (reaction,) = read_reactions(path)
    assert equation(reaction) == ("IP_1", "IP", {"na+": 1, "na": -1}) and reaction.energy == 118.5 * KCAL_PER_MOL
    assert read_reactions(path, read_molecules("IP")) == [reaction]


def test_all_of_gmtkn55_and_nothing_in_it_is_run(lay):
    root = lay(GMTKN55)
    assert list(map(equation, read_reactions(root)))[1:] == [
        ("PA_1", "PA", {"PA/h2": 1, "PA/h2p": -1, "h+": 1}),
        ("PA_2", "PA", {"PA/h": -1}),
        ("PARC_1", "PARC", {"PA/h2": -1, "PA/h": 2}),
    ]
    assert not list(root.rglob("was_run"))


def test_a_reaction_relative_to_another(lay):
    script = (
        "d0=$( $tmer {h2,h}/$f x -1 1 $w $d0 | awk '{ print $6; }' )\n$tmer {h2p,h2+}/$f \\\n x -1 1 $w $d0 -15.3\n"
    )
    lay(GMTKN55 | {"PA/.res": script, "PA/h2+/struc.xyz": "2\n1 2\nH 0 0 0\nH 0 0 1\n"})
    (reaction,) = read_reactions("PA/.res")
    assert equation(reaction)[2] == {"h2p": -1, "h2+": 1, "h2": 1, "h": -1} and reaction.energy == -15.3 * KCAL_PER_MOL


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("$tmer {na+,na}/$f x 1 $w 118.5", "2 species need as many coefficients"),
        ("$tmer {na+,k}/$f x 1 -1 $w 118.5", "unknown molecule 'k'"),
        ("$tmer $(whoami)/$f x 1 $w 1", "never run"),
        ("for i in 1 2; do $tmer na/$f x 1 $w 1; done", "never run"),
        ("$tmer {na+,na}/$f x 1 -1 $w $ref", "must be a number"),
        ("$tmer {na+,na}/$f x 1 -1 $w 118.5 3.0", "an added energy"),
        (f"$tmer {'{a,b}' * 40}/$f x 1 $w 1", "more than 1000 species"),
    ],
)
def test_a_line_that_is_not_plain_data_is_refused(lay, line, message):
    lay(GMTKN55 | {"IP/.res": f"f=$1\n{line}\n"})
    with pytest.raises(ValueError, match=f"res, line 2: .*{message}"):
        read_reactions("IP")


@pytest.mark.parametrize(
    "path", ["", "Databases/Mine", *(f"Databases/Mine/DatasetEval{unit}.csv" for unit in ("", "_kcal", "_kj"))]
)
def test_accdb_from_any_level(lay, path):
    check_hydrogen(read_reactions(lay(ACCDB) / path))


@pytest.mark.parametrize(
    "text", ["My set\n\nMY_1;-1;my_h2;2;my_h;109,5;;\r\n", "# kept\nMY_1\t-1\tMY_H2\t2\tmy_h\t\t\t109.5\n"]
)
def test_accdbs_rows_saved_another_way(lay, text):
    lay(ACCDB | {"mine.csv": text})
    with pytest.warns(UserWarning, match=r"short\.xyz, line 1: .* so this file is not read"):
        molecules = read_molecules("Geometries")
    check_hydrogen(read_reactions("mine.csv", molecules, unit="kcal/mol"))
    with pytest.raises(ValueError, match="have no unit"):
        read_reactions("mine.csv", molecules)


TABLE = "Databases/Mine/DatasetEval_kcal.csv"


def test_a_faulty_row_is_refused(lay):
    with pytest.raises(ValueError, match=r"kcal.csv, line 2: .*expected a name"):
        read_reactions(lay(ACCDB | {TABLE: ACCDB[TABLE] + "MY_2,-1,my_h2,2,my_h,"}))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("short", r"short\.xyz, line 1: the frame"),
        ("h3", "cannot have 0 unpaired"),
        ("gone", "unknown molecule 'gone'"),
    ],
)
def test_each_row_with_a_faulty_or_missing_geometry_is_left_out_by_name(lay, name, cause):
    rows = "".join(f"BAD_{i},-1,{name},2,my_h,1\n" for i in range(8))
    root = lay(ACCDB | {TABLE: ACCDB[TABLE] + rows, "Geometries/h3.xyz": "3\n0 1\nH 0 0 0\nH 0 0 1\nH 0 0 2\n"})
    names = ", ".join(f"BAD_{i}" for i in range(7)) + " and BAD_7"
    with pytest.warns(UserWarning, match=f"left out are {names}; .*{cause}"):
        check_hydrogen(read_reactions(root))
    lay({TABLE: ACCDB[TABLE], "Databases/Other/DatasetEval.csv": rows})
    with pytest.warns(UserWarning, match=f"{cause}.*no row is left of {names}"):
        check_hydrogen(read_reactions(root))
    with pytest.raises(ValueError, match=f"line 1: .*{cause}"):
        read_reactions("Databases/Other")


def test_of_several_tables_the_folders_own_is_read_or_the_user_is_asked(lay):
    tables = {
        "Databases/W4/DatasetEval.W4-RE_kcal.csv": "RE_1,-2,my_h2,4,my_h,219\n",
        "Databases/W4/DatasetEval.W4_kcal.csv": ACCDB[TABLE],
    }
    lay(ACCDB | tables)
    with pytest.warns(UserWarning, match=r"only read when they are named: DatasetEval\.W4-RE_kcal\.csv$"):
        check_hydrogen(read_reactions("Databases/W4"))
    shutil.move("Databases/W4", "Databases/Copy")
    with pytest.raises(ValueError, match=r"W4-RE_kcal\.csv and DatasetEval\.W4_kcal\.csv; name the one"):
        read_reactions("Databases/Copy")


def test_without_a_uhf_file_an_atom_of_gmtkn55_has_no_unpaired_electron(lay):
    files = {"RG/xe/struc.xyz": "1\n\nXe 0 0 0\n", "RG/xe2/struc.xyz": "2\n\nXe 0 0 0\nXe 0 0 4.4\n"}
    lay(files | {"RG/.res": "$tmer {xe,xe2}/$f x 2 -1 $w 0.56\n"})
    assert [x.unpaired for x in read_reactions("RG")[0].molecules] == [0, 0]
    with pytest.warns(UserWarning, match="no .UHF for o, so the lowest spin is taken"):
        assert read_molecules(lay({"RG/o/struc.xyz": "1\n\nO 0 0 0\n"}) / "RG")["o"].unpaired == 0


def test_a_workbook_asks_for_openpyxl_before_any_geometry_is_read(lay, monkeypatch):
    root = lay({"xyz_files/my_h.xyz": MOLECULES["my_h.xyz"]})
    openpyxl.Workbook().save("DatasetEval.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setattr(geometries, "_contents", lambda _: pytest.fail("the geometries were read first"))
    with pytest.raises(ValueError, match=r"DatasetEval\.xlsx: a workbook needs openpyxl"):
        read_reactions(root)


def test_gscdb_as_csv_and_as_a_workbook(lay):
    root = lay(GSCDB)
    check_hydrogen(read_reactions(root))
    book = openpyxl.Workbook()
    for row in GSCDB_ROWS:
        book.active.append(row)
    book.save("Info/DatasetEval.xlsx")
    (root / "Info/DatasetEval.csv").unlink()
    check_hydrogen(read_reactions(root))


@pytest.mark.parametrize(
    ("stoichiometry", "cause"),
    [("1,h_in_field,-1,my_h", "multipole_field"), ("1,my_h2", "wrong sign"), ("-1,my_h2,1,my_h", "do not balance")],
)
def test_a_row_that_cannot_be_computed_is_left_out_by_name(lay, stoichiometry, cause):
    table = GSCDB["Info/DatasetEval.csv"] + f'Dip_1,Dip,0.5,"{stoichiometry}"\n'
    with pytest.warns(UserWarning, match=f"left out are Dip_1; .*{cause}"):
        check_hydrogen(read_reactions(lay(GSCDB | {"Info/DatasetEval.csv": table})))
