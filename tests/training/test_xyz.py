import pytest

from tests.support import close
from ueg_jax.data.molecule import Molecule
from ueg_jax.data.xyz import read_molecules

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
        ("", "holds no geometry"),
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
