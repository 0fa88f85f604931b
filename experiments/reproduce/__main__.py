"""Write papers.md and its figures: what the four source papers print, beside what the package computes."""

import argparse
from pathlib import Path

import jax

from experiments.reproduce import carr, loos_gill, sun_perdew_seidl, wang_perdew
from ueg_jax._files import write_atomically
from ueg_jax.reports.figures import write

HEAD = """# The papers, reproduced

Each cell is **printed / ours**. The figures are our curves, numbered as in the paper.
`make reproduce` writes this page and its figures to `results/`; with `ARGS="--out docs"` it renews this copy."""


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.reproduce", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    folder, sections = parser.parse_args(arguments).out, [HEAD]
    with jax.enable_x64(True):
        for paper in (sun_perdew_seidl, loos_gill, wang_perdew, carr):
            print(paper.__doc__, flush=True)
            image = f"figures/{paper.__name__.rpartition('.')[2]}.png"
            write(paper.figure(), folder / image)
            sections += [f"## {str(paper.__doc__).rstrip('.')}", *(table().markdown() for table in paper.TABLES)]
            sections += ["### Figures", paper.CAPTION, f"![The paper's figures]({image})"]
    write_atomically(folder / "papers.md", "\n\n".join(sections) + "\n")
    print(f"Wrote {folder / 'papers.md'}.")


if __name__ == "__main__":
    main()
