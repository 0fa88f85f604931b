import collections

import openpyxl
import pytest

from tests.support import close
from ueg_jax.molecules import w4
from ueg_jax.molecules.reactions import read_reactions

WATER = 0.371278  # W4-17's atomization energy in hartree


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "mine.csv").write_bytes(text.encode(encoding))
        return read_reactions(tmp_path / "mine.csv", w4.molecules(), **options)

    return read


def counts(reaction):
    total = collections.Counter()
    for coefficient, molecule in reaction.terms:
        total[molecule.name] += coefficient
    return dict(total)


@pytest.mark.parametrize(
    "text",
    [
        "reaction,energy (kcal/mol)\nh2o -> 2 h + o,232.98\n",
        "Reaction;ΔE / kJ mol−1\r\nH2O → 2H + O;974,79\r\n",
        "# Energies in eV\nequation\tenergy\nh2o = h + h + o\t10.103\n",
        "reaction,energy,unit\nh2o --> 2*h + o,81486,cm-1\n",
        "name,de_hartree,de_kcal_mol,charge,unpaired\nh2o,0.371278,232.98,0,0\n",
        "My results\n\nmolecule  TAE [mHa]\nh2o  371.28\n",
        "| name | atomization (Ry) |\n|---|---|\n| h2o | 0.742556 |\n",
        ",name,atomization_ev\n0,h2o,10.103\n",
    ],
)
def test_ways_to_write_one_reaction(read, text):
    (reaction,) = read(text)
    assert counts(reaction) == {"h2o": -1, "h": 2, "o": 1}
    close(reaction.energy, WATER, rtol=1e-5)
    assert read(text, "utf-16") == [reaction]


def test_optional_columns_and_fractions(read):
    text = (
        "id,reaction,energy,error (mHa),split,group\na,h2 + 1/2 o2 -> h2o,-0.1,2,Test,fire\nb,h2 -> 2 h,0.17(1),,val,\n"
    )
    first, second = read(text, unit="hartree")
    assert counts(first) == {"h2": -1, "o2": -0.5, "h2o": 1}
    assert (first.name, first.energy, first.error, first.split, first.group) == ("a", -0.1, 0.002, "test", "fire")
    assert (second.error, second.split) == (0.01, "validation")


def test_each_sheet_of_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for sheet, row in [(book.active, ["h2o", WATER]), (book.create_sheet("more"), ["h2", 0.1745])]:
        sheet.append(["name", "atomization (Ha)"])
        sheet.append(row)
    book.save(tmp_path / "mine.xlsx")
    assert [x.energy for x in read_reactions(tmp_path / "mine.xlsx", w4.molecules())] == [WATER, 0.1745]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,tae (eV),weight\nh2,4.7,2\n", "columns that are not used: 'weight'"),
        ("name,tae (eV)\nh2,4.7\n# h2o,10.1\n", "line 3: .* is not read as a row"),
        ("reaction,energy (eV),charge\nh2 -> 2 h,4.7,1\n", "columns that are not used: 'charge'"),
        ("name,tae (eV),subset,category\nh2,4.7,W4,bond\n", "columns that are not used: 'subset'"),
        ("name,tae (eV),dataset\nh2,4.7,test\n", "columns that are not used: 'dataset'"),
        ("name,tae (eV)\nh2,4.7*\n", "line 2: a number has a footnote mark"),
    ],
)
def test_what_is_not_used_is_reported(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(text)) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rs,e_c\n1,-0.06\n", "no table of reactions"),
        ("name,tae\nh2,4.7\n", "line 1: the energies have no unit"),
        ("# from eV to kJ/mol or kcal/mol\nname,tae\nh2,4.7\n", "the comments name"),
        ("name,tae (furlongs)\nh2,4.7\n", "unknown energy unit"),
        ("name,tae (eV),unit\nh2,4.7,Ha\n", "line 2: the unit is given as both Ha and eV"),
        ("name,tae (eV),tae (Ha)\nh2,4.7,0.2\n", "line 2: .* disagree"),
        ("name,energy (eV)\nh2,4.7\n", "could be an atomization energy or a total energy"),
        ("name,tae (eV)\nh2,-4.7\n", "atomization energies are positive"),
        ("name,tae (eV),unpaired\no2,5.2,0\n", "o2 has unpaired 0 here, but 2 in its geometry"),
        ("name,tae (eV)\nh2,4.7\nh2o,\nhf,6.1\n", "line 3: .* has no plain number"),
        ("name,tae (eV)\nh2,4.7\nh2o,tbd\n", "line 3: .* has no plain number"),
        ("name,tae (eV)\nh2,inf\n", "line 2: .* must be finite"),
        ("name,tae (eV)\nh2,4.7\nh2,4.8\n", "line 3: h2 has a row already"),
        ("name,tae (eV)\nethanl,35\n", "line 2: unknown molecule 'ethanl'; did you mean 'ethanol'"),
        ("name,tae (eV),split\nh2,4.7,dev\n", "line 2: .* the split must be"),
        ("molecule,E_CCSD(T) (Hartree)\nh2,-1.174\n", r'--columns total="E_CCSD\(T\) \(Hartree\)"'),
        ("reaction,energy (eV)\nh2 -> h,5\n", r"a bare proton is written h\+"),
        ("reaction,energy (eV)\nh2o -> h + o,5\n", "line 2: .* not balanced: the products have -1 H"),
        ("reaction,energy (eV)\nh2 -> h+h,5\n", "needs a space on each side"),
        ("reaction,energy (eV)\nh2,5\n", "not a reaction such as"),
    ],
)
def test_faults_are_named_with_their_place(read, text, message):
    with pytest.raises(ValueError, match=f"mine.csv.*{message}"):
        read(text)


def test_w4_17_is_whole_and_its_split_keeps_isomers_together():
    reactions = w4.w4_17()
    assert collections.Counter(x.group for x in reactions) == {"single-reference": 183, "multireference": 17}
    assert not any(reaction.surplus() for reaction in reactions)
    formulas = {"train": set(), "test": set()}
    for reaction in reactions:
        formulas[reaction.split].add(tuple(sorted(reaction.molecules[0].symbols)))
    assert formulas["train"].isdisjoint(formulas["test"])
    assert w4.exact_atoms()["O"] == -75.0673


def test_a_blank_split_is_train(read):
    assert [x.split for x in read("name,tae (eV),split\nh2,4.7,\nhf,6.1,test\n")] == ["train", "test"]


@pytest.mark.parametrize("title", ["E_CCSD(T) (Hartree)", "e_ccsd(t)", 3])
def test_columns_gives_a_title_its_role(read, title):
    text = "molecule,total (Ha),E_CCSD(T) (Hartree),set\nh2,-1.1,-1.174,small\n"
    (reaction,) = read(text, columns={"total": title, "group": "set", "ignore": 2})
    assert (reaction.energy, reaction.group) == (-1.174, "small")


def test_atoms_and_their_ions_need_no_geometry(tmp_path):
    (tmp_path / "mine.csv").write_text("reaction,energy (eV)\nh2 -> 2 h,4.7\nhf -> H+ + f-,16\n")
    molecules = {name: w4.molecules()[name] for name in ("h2", "hf")}
    first, second = read_reactions(tmp_path / "mine.csv", molecules)
    assert counts(first) == {"h2": -1, "h": 2}
    assert [(x.name, x.electrons, x.unpaired) for x in second.molecules[1:]] == [("h+", 0, 0), ("f-", 10, 0)]
