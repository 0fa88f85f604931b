import pytest

from tests.support import close
from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import Molecule

ATOMS = "O 0.0 0.0 0.0\nH 0.0 0.0 0.97\n"
HYDROXYL = Molecule("oh", ("O", "H"), ((0, 0, 0), (0, 0, 0.97)), unpaired=1)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "oh.xyz").write_bytes(text.encode(encoding))
        return read_molecules(tmp_path / "oh.xyz")

    return read


@pytest.mark.parametrize(
    "text",
    [
        f"2\n0 2\n{ATOMS}",
        f"2\nmultiplicity=2\n{ATOMS}\n\n",
        f'2\nName="oh" Charge = 0, spin=1 pbc="F F F"\n{ATOMS}',
        f"# from a paper\n2\ncharge: 0; mult: 2\n{ATOMS}",
        "2\r\n0 2\r\n8\t0,0\t0,0\t0,0\r\nh1\t0\t0\t9.7D-1",
        "2,,,\n0 2,,,\nO,0,0,0\nH,0,0,0.97\n",
        "2\nunpaired=1 Properties=species:S:1:pos:R:3:q:R:1\nO 0 0 0 -0.3\nH 0 0 0.97 0.3\n",
    ],
)
def test_ways_to_write_one_molecule(read, text):
    assert read(text) == read(text, "utf-16") == read(text, "utf-8-sig") == {"oh": HYDROXYL}


def test_frames_are_named_by_their_comments_and_atoms_follow_hund(read):
    molecules = read("1\nnitrogen\nN 0 0 0\n\n1\nname=o+ charge=+1\nO 0 0 0\n1\nname=s\nS 0 0 0\n")
    assert {name: x.unpaired for name, x in molecules.items()} == {"nitrogen": 3, "o+": 3, "s": 2}


def test_bohr_is_converted_or_noticed(read):
    atoms = "O 0 0 0\nH 0 0 1.833034\n"
    close(read(f"2\nunit=bohr mult=2\n{atoms}")["oh"].positions, HYDROXYL.positions, atol=1e-6)
    with pytest.warns(UserWarning, match="line 2: no atom of oh is bonded"):
        read(f"2\nmult=2\n{atoms}")


def test_a_guessed_spin_is_announced(read):
    with pytest.warns(UserWarning, match="no spin is given for oh"):
        assert read(f"2\n\n{ATOMS}") == {"oh": HYDROXYL}


def test_a_folder_is_read_whole(tmp_path):
    with pytest.raises(ValueError, match=r"no \.xyz file"):
        read_molecules(tmp_path)
    for name in ("a.xyz", "b.XYZ", "._a.xyz", "notes.txt"):
        (tmp_path / name).write_text(f"2\n0 2\n{ATOMS}")
    assert list(read_molecules(tmp_path)) == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "contains no geometry"),
        (ATOMS, "line 1: expected the number of atoms"),
        (f"3\n0 2\n{ATOMS}", "line 1: .* 3 atoms, but has 2"),
        (f"1\n0 3\n{ATOMS}", "line 4: expected the number of atoms"),
        (f"2\n0 1\n{ATOMS}", "line 2: oh has 9 electrons, so it cannot have 0 unpaired"),
        (f"2\nspin=1 mult=4\n{ATOMS}", "multiplicity 4 means 3 unpaired"),
        (f"2\nspin=0.5\n{ATOMS}", "must be a whole number"),
        (f"2\nhydroxide anion\n{ATOMS}", "the comment says 'anion'"),
        (f"2\nin bohr\n{ATOMS}", "write unit=bohr"),
        (f"2\nunit=nm\n{ATOMS}", "not 'nm'"),
        (f'2\nLattice="5 0 0 0 5 0 0 0 5"\n{ATOMS}', "periodic"),
        ("1\n\nFe 0 0 0\n", "give the spin of this Fe atom"),
        ("2\nspin=3\nO 0 0 0\nO 0 0 1.21\n", "write multiplicity=3"),
        (f"2\ncharge=0 chg=-1\n{ATOMS}", "charge=0 means 0 as the charge, but chg=-1 means -1"),
        (f"2\nmult=2, multipole_field={{'Z': 0.01}}\n{ATOMS}", "line 2: multipole_field=.* in a field"),
        (f"2\nmult=2 efield=1e-3\n{ATOMS}", "efield=1e-3 puts the molecule in a field"),
        ("1\n\n1 6 0 0.0 0.0 0.0\n", "line 3: expected an element and three coordinates"),
        ("1\n\nC -1 0.0 0.0 0.5\n", "line 3: expected an element and three coordinates"),
        ("1\n\nC,0,0,0,0,0,97\n", "line 3: expected an element and three coordinates"),
        pytest.param(f"2\n{'a' * 200_000}\n{ATOMS}", "line 2: the comment is longer than", id="long line"),
        pytest.param("\n" * 6_000_000, "more than the limit of 5,000,000 lines", id="blank lines"),
        ("1\n\nXx 0 0 0\n", "line 3: 'Xx' is no element"),
        ("1\n\nH 0 nan 0\n", "line 3: the coordinate 'nan'"),
        ("1\n\nC 6.0 0 0 0\n", "line 3: expected an element and three coordinates"),
        ("2\n0 1\nH 0 0 0\nH 0 0 0.074\n", "line 3: another atom is only 0.07 Å away"),
        (f"2\n0 2\n{ATOMS}" * 2, "line 2: .* each needs a name"),
        (f"2\nname=a mult=2\n{ATOMS}" * 2, "line 6: the name 'a' is already used in .*line 2"),
    ],
)
def test_faults_are_named_with_their_place(read, text, message):
    with pytest.raises(ValueError, match=f"oh.xyz.*{message}"):
        read(text)


PEROXIDE, FLUORINE = "O 0 0 0\nO 0 0 1.49\n", "F 0 0 0\n"
COLUMNS = "Properties=species:S:1:pos:R:3"


@pytest.mark.parametrize(
    ("text", "state"),
    [
        (f"1\n-1 1 fluoride\n{FLUORINE}", (-1, 0)),
        (f"1\nchg=-1\n{FLUORINE}", (-1, 0)),
        (f"1\nNet_Charge: 1-\n{FLUORINE}", (-1, 0)),
        (f'1\n{{"charge": -1, "multiplicity": 1}}\n{FLUORINE}', (-1, 0)),
        (f"2\ncharge -2 mult=1\n{PEROXIDE}", (-2, 0)),
        (f"2\ntotal charge 0, multiplicity 3\n{PEROXIDE}", (0, 2)),
        (f"2\ncharge=0, multiplicity=3, basis=def2-SVP, multipole_field={{}}, num_threads=1\n{PEROXIDE}", (0, 2)),
        (f'1\n{COLUMNS}:initial_charges:R:1 pbc="F F F"\nNa 0 0 0 1.0\n', (1, 0)),
        (f"2\n{COLUMNS}:forces:R:3:initial_magmoms:R:1\nO 0 0 0 0 0 .1 -1\nO 0 0 1.21 0 0 -.1 -1\n", (0, 2)),
        (f"1\ncharge=-1 {COLUMNS}:initial_charges:R:1:initial_magmoms:R:1\nF 0 0 0 0 0\n", (-1, 0)),
        ("1\nProperties=pos:R:3:Z:I:1\n0 0 0 7\n", (0, 3)),
        ("2\nmultiplicity=1\nH 0 0 0 0.0 0.0 0.01\nD 0 0 0.74 0.0 0.0 -0.01\n", (0, 0)),
        ("1\n1 1\nH 0 0 0\n", (1, 0)),
        ("2\n0 1\nAr 0 0 0\nAr 0 0 3.76\n", (0, 0)),
        ("2\n1 2\nH 0 0 0\nH 0 0 1.58\n", (1, 1)),
        ("2\n0 3\nNa 0 0 0\nLi 0 0 4.7\n", (0, 2)),
    ],
)
def test_what_gives_the_state_is_used_in_silence(read, text, state):
    (molecule,) = read(text).values()
    assert (molecule.charge, molecule.unpaired) == state


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"2\nCoordinates from ORCA-job hydroxide E -75.7\n{ATOMS}", "charge 0 is assumed, and that makes a radical"),
        (f"1\nq=-1\n{FLUORINE}", "charge 0 is assumed for oh, though the key 'q'"),
        (f"1\n-1\n{FLUORINE}", "though '-1' in the comment"),
        (f"1\nfluoride\n{FLUORINE}", "though 'fluoride' in the comment"),
        (f"1\nname=f-\n{FLUORINE}", "though 'f-' in the name"),
        (f"2\nperoxide dianion mult=1\n{PEROXIDE}", "though 'dianion' in the comment"),
        ("2\nmult=1\nO 0 0 0 -1.0\nO 0 0 1.49 -1.0\n", "the fifth column, which adds up to -2"),
        (f"1\n{COLUMNS}:charges:R:1\nF 0 0 0 -0.6\n", "though the column charges"),
        (f"1\ncharge=0 {COLUMNS}:charges:R:1\nF 0 0 0 -1\n", "adds up to -1, but charge=0 is used"),
        ("1\nspin_state=low\nC 0 0 0\n", "the spin of oh is guessed, though the key 'spin_state'"),
        (f"2\n{COLUMNS}:magmoms:R:1\nH 0 0 0 1\nH 0 0 3 -1\n", "the moments of oh cancel"),
        ("1\n1 1 sodium\nNa 0 0 0\n", "the 1 1 before the title of oh is read as charge and multiplicity"),
    ],
)
def test_what_may_give_the_state_is_reported(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


@pytest.mark.parametrize("ghost", ["ghost-Ne", "GHOST_NE", "X-Ne", "@Ne", "Gh(Ne)", "Ne:", "Ne :", "Ne-Bq"])
def test_a_ghost_has_no_electrons(read, ghost):
    (molecule,) = read(f"2\n\nO 0 0 0\n{ghost} 0 0 3\n").values()
    assert (molecule.symbols, molecule.electrons, molecule.unpaired) == (("O", "ghost-Ne"), 8, 2)


@pytest.mark.filterwarnings("ignore:no spin is given")
def test_frames_that_programs_write_get_names(read):
    water = "3\ngdb {}\t800.0\t6.0\t\nO\t0.\t0.\t0.1\t-0.6\nH\t1.2*^-6\t.8\t-.5\t0.3\nH\t0.\t-.8\t-.5\t0.3\n"
    water += "1600.0\t3800.0\t3900.0\nO\tO\t\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n"
    assert read(water.format(3))["oh"].positions[1] == (1.2e-6, 0.8, -0.5)
    assert list(read(water.format(3) + water.format(4))) == ["gdb_3", "gdb_4"]
    assert list(read(f"2\n{COLUMNS} energy=-31.9\n{PEROXIDE}" * 2)) == ["oh_1", "oh_2"]


def test_files_beside_a_geometry_give_its_state(read, tmp_path):
    (tmp_path / ".CHRG").write_text("-1\r\n")
    assert read(f"1\n\n{FLUORINE}")["oh"].charge == -1
    with pytest.raises(ValueError, match=r"charge=0 means 0 as the charge, but the file \.CHRG means -1"):
        read(f"1\ncharge=0\n{FLUORINE}")
    (tmp_path / "other.xyz").touch()
    with pytest.warns(UserWarning, match=r"the file \.CHRG, which lies beside other molecules too"):
        assert read(f"1\n\n{FLUORINE}")["oh"].charge == 0
    (tmp_path / "oh.chrg").write_text("1")
    assert read(f"1\n\n{FLUORINE}")["oh"].charge == 1


@pytest.mark.parametrize("comment", ["2.0 1.0", "-1. 2.", "+2.00, 1 water", "2 1.0", "2.000000e+00 1.000000e+00"])
def test_whole_numbers_written_as_floats_are_reported(tmp_path, comment):
    (tmp_path / "mg.xyz").write_text(f"1\n{comment}\nMg 0 0 0\n")
    with pytest.warns(UserWarning, match="may be a charge and a multiplicity"):
        assert read_molecules(tmp_path / "mg.xyz")["mg"].charge == 0
    (tmp_path / "mg.xyz").write_text("1\n2.0 1.05\nMg 0 0 0\n")
    assert read_molecules(tmp_path / "mg.xyz")["mg"].charge == 0  # and no warning
