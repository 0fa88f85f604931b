"""The score command."""

import functools
from pathlib import Path
from typing import Annotated

import cyclopts

from ueg_jax.cli.molecule_runs import NO_OPTIONS, Options, finish, need_pyscf, recipe_of, run
from ueg_jax.cli.output import check_writable, say, status
from ueg_jax.tables.report import listed
from ueg_jax.tables.text import as_csv


def score(
    *models: str,
    recipe: Annotated[Path | None, cyclopts.Parameter(alias="--config")] = None,
    options: Options = NO_OPTIONS,
) -> int:
    """Score functionals on reactions, with no training, and write scores.csv, scores_species.csv and scores.png.

    By default: on the small molecules of W4-17's split "test". The same command resumes after an interruption.
    For GMTKN55's subsets it also prints WTMAD-2.

    Parameters
    ----------
    models
        Functionals, paths of saved models, or names of PySCF's functionals.
    recipe
        A TOML training recipe, which gives the reactions and the method. It may also be listed among the models.
    """
    need_pyscf()
    from ueg_jax.reports import scores as score_report
    from ueg_jax.training import scoring
    from ueg_jax.training.recipe_data import ScoringRecipe

    recipes = [Path(name) for name in models if name.lower().endswith(".toml")] + [recipe] * (recipe is not None)
    functionals = [name for name in models if not name.lower().endswith(".toml")]
    if not functionals or len(recipes) > 1:
        raise ValueError("name at least one functional and at most one recipe, as in: ueg-jax score pbe pbe_w4")
    small_test = {"splits": ["test"], "max_electrons": scoring.SMALL_TEST}
    chosen = recipe_of(ScoringRecipe, next(iter(recipes), None), options, small_test)
    if not chosen.reactions:
        advice = 'all are in the split "test", which needs --test' if chosen.held_out else "see --max-electrons"
        raise ValueError(f"no reaction is left to score: {advice}")
    check_writable(options.out)
    counts = score_report.counts(chosen.reactions, chosen.held_out)
    say(f"scoring {listed(functionals)} in {score_report.method(chosen.settings)}; {counts}")
    scores = run(functools.partial(scoring.score, functionals, chosen.reactions, chosen.settings), options)
    if scores is None:
        return 1

    with status("writing the results"):
        files: dict[str, str | bytes] = {
            "scores.csv": as_csv(scores.by_reaction()),
            "scores_species.csv": as_csv(scores.by_species()),
            "scores.png": score_report.figure(scores),
        }
    warnings = score_report.warnings(scores) + scores.wtmad2_warnings()
    return finish(files, scores.summary() + scores.wtmad2(), warnings, options)
