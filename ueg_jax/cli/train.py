"""The train command."""

from pathlib import Path

from ueg_jax.cli.arguments import from_here
from ueg_jax.cli.molecule_runs import NO_OPTIONS, Options, finish, need_pyscf, recipe_of, run
from ueg_jax.cli.output import check_writable, say, status
from ueg_jax.storage import model_file
from ueg_jax.tables.text import as_csv


def train(
    config: Path | None = None, /, *, model: str | None = None, name: str | None = None, options: Options = NO_OPTIONS
) -> int:
    """Train a functional on molecules, and write model.json, report.md, errors.csv, species.csv and training.png.

    By default: a network on PBE, on the small molecules of W4-17. The same command resumes after an interruption.

    Parameters
    ----------
    config
        A TOML recipe. The options below replace its keys.
    model
        A functional or the path of a saved model, whose own parameters are trained.
    name
        The name of the trained model.
    """
    need_pyscf()
    from ueg_jax.reports import training as train_report
    from ueg_jax.training.recipe import DEMONSTRATION, Recipe

    recipe = recipe_of(Recipe, config, options, DEMONSTRATION, model=model and from_here(model, config), name=name)
    check_writable(options.out)
    say(train_report.plan(recipe))
    if (result := run(recipe.train, options)) is None:
        return 1

    with status("writing the report"):
        warnings = train_report.warnings(result)
        files: dict[str, str | bytes] = {
            "report.md": train_report.markdown(recipe, result, warnings),
            "errors.csv": as_csv(train_report.errors(result)),
            "species.csv": as_csv(result.scores.by_species()),
            "training.png": train_report.figure(result),
            "model.json": model_file(result.model),
        }
    return finish(files, result.summary(), warnings, options)
