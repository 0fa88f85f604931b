"""LaTeX, printed data frames, workbooks, and what copying from a paper does to numbers."""

import io
import sys

import openpyxl
import pytest

from tests.support import close

EXPECTED = [[1, 2, 2], [0, 0, 1], [-0.0598, -0.0448, -0.0239], [5e-4, 2e-4, 1e-4]]
SAME = {
    "tabular": r"""\begin{tabular}{ccc}
\hline
$r_s$ & $\zeta$ & $E_c$ (mHa) \\
\hline
1 & 0 & $-59.8(5)$ \\
2 & 0 & $-44.8(2)$ \\ 2 & 1 & --23.9(1)
\end{tabular}""",
    "booktabs with blocks": r"""\begin{table}[ht]\centering
\begin{tabular}{@{}l S[table-format=2.1]@{}} \toprule
{$r_\mathrm{s}$} & {$\varepsilon_{c}$} \\ \midrule
\multicolumn{2}{c}{Paramagnetic ($\zeta=0$)} \\[2pt]
1 & $-5.98(5)\times10^{1}$ \\ % checked
2 &
  \textbf{-44.8 $\pm$ 0.2} \\ \cmidrule(lr){1-2}
% 5 & -28.2 \\
\multicolumn{2}{c}{\textit{Fully polarized}} \\
\phantom{0}2 & \num{-23.9(1)} \\ \bottomrule
\end{tabular}
\caption{Correlation energies of the gas,
  in m\hartree{} per electron \cite{a2020}.}\label{tab:1}
\end{table}""",
    "columns in groups": r"""\begin{tabular}{c|cc|cc}
\multirow{2}{*}{$r_s$} & \multicolumn{2}{c|}{$\zeta = 0$} & \multicolumn{2}{c}{$\zeta = 1$} \\
 & $E_c$ & $\sigma$ & $E_c$ & $\sigma$ \\ \hline
1 & -0.059\,8 & 0.0005 & --- & \\
2 & -0.044\,80 & 0.0002 & -0.0239 & 0.0001 \\
\end{tabular}""",
    "rows alone": r"""$\zeta$ & $r_s$ & $E_c$ \\
\multirow{2}{*}{0} & 1 & -0.0598(5) \\
 & 2 & -0.0448(2) \\
1 & 2 & -0.0239(1) \\""",
    "pandas": """\
   rs  zeta     e_c   error
0   1     0 -0.0598  0.0005
1   2     0 -0.0448  0.0002
7   2     1 -0.0239  0.0001

[3 rows x 4 columns]""",
    "pandas with a named index": """\
    zeta     e_c   error
rs
1      0 -0.0598  0.0005
2      0 -0.0448  0.0002
2      1 -0.0239  0.0001""",
    "pandas to_csv": ",rs,zeta,e_c,error\n0,1,0,-0.0598,5e-4\n1,2,0,-0.0448,2e-4\n2,2,1,-0.0239,1e-4",
    "pandas to_markdown": "| |rs|zeta|e_c|\n|-:|-:|-:|-:|\n|0|1|0|-0.0598(5)|\n|1|2|0|-0.0448(2)|\n|2|2|1|-0.0239(1)|",
    "R": '"rs" "zeta" "e_c" "se"\n"1" 1 0 -0.0598 5e-04\n"2" 2 0 -0.0448 2e-04\n"3" 2 1 -0.0239 1e-04',
    "polars": """shape: (3, 4)
┌─────┬──────┬─────────┬────────┐
│ rs  ┆ zeta ┆ e_c     ┆ error  │
│ --- ┆ ---  ┆ ---     ┆ ---    │
│ i64 ┆ i64  ┆ f64     ┆ f64    │
╞═════╪══════╪═════════╪════════╡
│ 1   ┆ 0    ┆ -0.0598 ┆ 0.0005 │
│ 2   ┆ 0    ┆ -0.0448 ┆ 0.0002 │
│ 2   ┆ 1    ┆ -0.0239 ┆ 0.0001 │
└─────┴──────┴─────────┴────────┘""",
    "lines in one cell": '"rs zeta e_c"\n"1 0 -0.0598(5)"\n"2 0 -0.0448(2)"\n"2 1 -0.0239(1)"',
    "a spreadsheet's commas": "rs zeta e_c error,\n1 0 -0.0598 0.0005,\n2 0 -0.0448 0.0002,\n2 1 -0.0239 0.0001,",
    "thin spaces": "rs zeta e_c\n1 0 -0.059\u2009800(500)\n2 0 -0.044\u20098(2)\n2 1 -0.023\u20099(1)",
    "a # in a cell": "rs,zeta,e_c,run,error\n1,0,-0.0598,#a,5e-4\n2,0,-0.0448,no #2,2e-4\n2,1,-0.0239,b,1e-4 # a, b",
}
SHEET = [["rs", "e_c", "error"], [1, -0.0598, 5e-4], [2, -0.0448, 2e-4]]
FERRO = [["rs", "e_c", "error"], [2, -0.0239, 1e-4]]


def same(data):
    close([data.rs, data.zeta, data.value, data.error], EXPECTED, rtol=1e-14)


def workbook(merge=(), **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merge:
            sheet.merge_cells(cells)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("form", SAME)
def test_tables_as_programs_print_them(read, form):
    same(read(SAME[form]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SAME["tabular"].replace("-44.8", "x"), "line 6: E_c .* must be a number"),
        (SAME["pandas"].replace("\n7", "\n..  ..   ...     ...     ...\n7"), "line 4: .*cut short"),
        ("   rs  ...     e_c\n0   1  ... -0.0598\n", "line 1: .*cut short"),
        ("   rs  e_total  \\\n1   2  0.0023\n", "line 1: .*folded"),
        ("  rs e_total\n  1 0.587 0.001\n", "line 2: 3 values for 2 columns"),
        ("rs e_total error\n10 -0.053 375\n20 -0.031 645\n", "line 2: the whole number after -0.053"),
        ("rs e_total error\n10 -0.053 000\n", "line 2: the whole number after -0.053"),
        ("rs,1,2\ne_c,-0.0598,-0.0448\n", "line 1: .*transpose"),
        ("zeta,rs=1,rs=2\n0,-0.0598,-0.0448\n", "line 1: .*transpose"),
        ("rs e_c\n1 -0.0598²\n", "line 2: e_c is '-0.0598²'"),
        ("# rs e_c\n1 -0.0598\n# rs e_c(Ry)\n2 -0.0896\n", "line 3: a second, different header"),
    ],
)
def test_damaged_tables_are_refused_by_line(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize("row", ["*2 -0.0448*", "2† -0.0448", "2 -0.0448^a", "2 -0.0448ᵇ"])
def test_a_row_with_a_footnote_mark_is_kept(read, row):
    with pytest.warns(UserWarning, match="line 3: a number has a footnote mark"):
        close(read(f"rs e_c\n1 -0.0598\n{row}\n5 -0.0282\n").value, [-0.0598, -0.0448, -0.0282])


def test_single_typos_are_named(read):
    with pytest.warns(UserWarning, match="lines 3 and 5: the values at rs = 2 and rs = 10 are far"):
        read("rs,e_c\n1,-0.0598\n2,0.0448\n5,-0.0282\n10,-0.186\n20,-0.0115\n")
    with pytest.warns(UserWarning, match="line 3: the error is larger"):
        read("rs,e_c,error\n1,-0.0598,0.0001\n2,-0.0448,0.2\n")


def test_a_document_with_two_tabulars(read):
    text = "\n".join(
        rf"\begin{{table}}\caption{{$\zeta={zeta}$}}"
        rf"\begin{{tabular}}{{cc}} $r_s$ & $E_c$ \\ {rows} \end{{tabular}}\end{{table}}"
        for zeta, rows in [(0, r"1 & -0.0598(5) \\ 2 & -0.0448(2)"), (1, "2 & -0.0239(1)")]
    )
    same(read(text))
    assert list(read(text, columns={"sheet": 2}).zeta) == [1]


def test_a_workbook_with_a_title_and_merged_cells(read):
    rows = [[None, "Run #3, in mHa"], [], [None, "ζ", "rs", "e_c", "error"], [None, 0, 1, -59.8, 0.5]]
    rows += [[None, None, "2", -44.8, 0.2], [None, 1, 2, "−23.9(1)"]]
    same(read(workbook(["B1:E1", "B4:B5"], data=rows), "a.xlsx"))


def test_a_workbook_with_a_sheet_for_each_zeta(read):
    data = read(workbook(Paramagnetic=SHEET, notes=[["by me"]], **{"zeta=1": FERRO}), "a.xlsx")
    same(data)
    assert data.sources == ["a.xlsx"]
    assert "sheets 'Paramagnetic' and 'zeta=1'" in data.describe()


def test_sheets_are_chosen_or_reported(read):
    content = workbook(raw=SHEET, final=SHEET[:2])
    with pytest.raises(ValueError, match=r"'raw' and 'final' .*sheet=raw"):
        read(content, "a.xlsx")
    raw, final = (read(content, "a.xlsx", columns={"sheet": name}) for name in ("raw", "final"))
    assert list((raw + final).source) == ["a.xlsx[raw]", "a.xlsx[raw]", "a.xlsx[final]"]
    with pytest.raises(ValueError, match="did you mean 'final'"):
        read(content, "a.xlsx", columns={"sheet": "Finall"})
    with pytest.warns(UserWarning, match="sheet 'more': not used"):
        read(workbook(data=SHEET, more=[["R", "E"], [5, -0.0282]]), "a.xlsx")


def test_faults_in_a_workbook(read, monkeypatch):
    with pytest.raises(ValueError, match="sheet 'data', line 4: e_c is '#DIV/0!'"):
        read(workbook(data=[*SHEET, [5, "#DIV/0!"]]), "a.xlsx")
    with pytest.raises(ValueError, match=r"formula in C4 .* without its result"):
        read(workbook(data=[*SHEET, [5, -0.0282, "=C3/2"]]), "a.xlsx")
    content = workbook(data=SHEET)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"ueg-jax\[xlsx\]"):
        read(content, "a.xlsx")
