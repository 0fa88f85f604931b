import dataclasses
import json
import os

import equinox as eqx
import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, Homemade, close, trained_network
from ueg_jax import storage
from ueg_jax.interop.libxc import LibXCFunctional
from ueg_jax.model import within

SAVED = ROOT / "tests" / "saved"
DPI = ueg.functional("dpi")


@pytest.fixture
def path(tmp_path):
    ueg.save(DPI, tmp_path / "model.json")
    return tmp_path / "model.json"


def test_every_model_comes_back_to_the_bit(path):
    rng = np.random.default_rng(0)
    models = [*map(ueg.functional, ueg.functional_names()), *map(ueg.hole, ueg.hole_names())]
    for model in [*models, DPI.with_free_b1(2), trained_network("slater+pw92"), Homemade()]:
        moved = jax.tree.map(lambda x: x * (1 + 1e-3 * rng.random(np.shape(x))), model).named("ζ <b>", note="a\nb")
        ueg.save(moved, path)
        loaded = ueg.load(path)
        assert jax.tree.structure(loaded) == jax.tree.structure(moved)
        assert [(x.name, x.origin) for x in within(loaded)] == [(x.name, x.origin) for x in within(moved)]
        assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(moved)))


def test_files_of_version_1_still_open():
    """tests/saved/v1 is never rewritten. Each file's origin holds the energy that the model had when it was saved."""
    files = sorted((SAVED / "v1").glob("*.json"))
    assert len(files) == 4
    for file in files:
        model = ueg.functional(file)
        assert model.name == file.stem
        close(model(2.0, 0.5), model.origin["energy at rs = 2, zeta = 0.5"], rtol=1e-12)
    fitted = ueg.load(SAVED / "v1" / "fitted.json")
    assert fitted.origin["data"]["rows"] == 100
    assert ueg.error_band(fitted, lambda model: model.b1[0])[1] > 0


def test_each_format_version_has_saved_files():
    assert sorted(folder.name for folder in SAVED.glob("v*")) == [f"v{n + 1}" for n in range(storage.VERSION)]


def test_changed_numbers_do_not_keep_a_published_name(path):
    assert eqx.tree_equal(ueg.functional(str(path)), DPI)
    ueg.save(DPI.replace(b1=-0.009), path)
    assert (ueg.load(path).name, ueg.load(path).origin) == ("dpi_modified", {"parent": "dpi"})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("75.0", "76.0"), "damaged: its checksum"),
        (lambda text: text.replace('"fields":', '"fields"', 1), "damaged at line"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer format version 3"),
        (lambda text: "rs,e_c\n1,-0.06\n", "not a ueg_jax model file"),
        (lambda text: "[1]", "not a ueg_jax model file"),
    ],
)
def test_a_bad_file_says_what_is_wrong(path, change, cause):
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        ueg.load(path)


def test_a_file_cut_anywhere_is_called_truncated(path):
    text = path.read_text().strip()
    for length in range(len(text)):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match="truncated"):
            ueg.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda node: node.update(form="os.system"), "unknown form os.system"),
        (lambda node: node["fields"].pop("b1"), "damaged.*b1"),
        (lambda node: node["fields"]["a0"].update(shape=[7]), "damaged"),
        (lambda node: node["fields"]["f0"].update(array=float("nan")), "damaged"),
    ],
)
def test_a_file_edited_without_its_checksum_is_still_checked(path, change, cause):
    document = json.loads(path.read_text())
    del document["sha256"]
    change(document["model"])
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=cause):
        ueg.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows(path, encoding):
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert eqx.tree_equal(ueg.load(path), DPI)


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(ValueError, match=r"cannot save .*b1"):
        ueg.save(DPI.replace(b1=np.nan), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.json"):
        ueg.save(ueg.functional("pw92"), path)
    assert list(path.parent.iterdir()) == [path]
    assert ueg.load(path).name == "dpi"


def test_changed_settings_or_another_class_do_not_keep_a_published_name(path):
    class Flat(ueg.Functional):
        def formula(self, rs, spin):
            return -0.1 / rs

    stand_in = LibXCFunctional("lda_c_pw", 1)
    stand_in.set_ext_params([0.75, *stand_in.get_ext_param_default_values()[1:]])
    changed = dataclasses.replace(ueg.functional("pw92"), p=(0.75, 0.75, 1.0))
    for model in (stand_in.model, Flat(name="slater"), changed.named("LDA_C_PW"), changed):
        ueg.save(model, path)
        assert ueg.load(path).name == f"{model.name}_modified"
    close(ueg.load(path)(2.0), -0.045214, atol=1e-6)


def test_published_models_keep_their_names():
    names = [*ueg.functional_names("all"), *ueg.hole_names(), "b88,lyp", ".2*hf+.8*b88,lyp", "pbe-d3bj", "pbe,", ",lyp"]
    models = [
        *map(ueg.functional, names),
        *map(ueg.hole, ueg.hole_names()),
        *map(ueg.local_field, ueg.local_field_names()),
    ]
    models.append(ueg.functional("blyp") + ueg.functional("hf"))
    assert [model.name for model in models if storage.truthfully_named(model) is not model] == []


FIT = {"parameters": ["b1"], "fingerprint": "0", "spread": {"root": [[1.0]]}}
BAD_ORIGINS = [
    ({"trusted": "yes"}, "trusted"),
    ({"trusted": {"rs": 5}}, "trusted"),
    ({"trusted": {"chi": {"rs": 5}}}, "trusted"),
    ({"fit": {"parameters": ["b1"], "covariance": [[1]], "bounds": {"b1": [0]}}}, "fit.bounds"),
    ({"fit": {"parameters": ["b1"], "covariance": [[1]], "joint": {"parameters": ["b1"]}}}, "fit.joint"),
    ({"trusted": {"r": [1, 2]}}, "trusted"),
    ({"gas": "pw92", "parent_origin": None}, "parent"),
    ({"fit": FIT | {"parameters": None}}, "fit.parameters"),
    ({"fit": FIT | {"fingerprint": None}}, "fit.fingerprint"),
    ({"fit": FIT | {"spread": {"root": [[1.0, 2.0]]}}}, "fit.spread"),
    ({"fit": FIT | {"spread": {"root": "abc"}}}, "fit.spread"),
    ({"fit": {"parameters": ["b1"], "covariance": "wide"}}, "fit.covariance"),
    ({"fit": FIT, "data": {"columns": {"rs": [1, 2], "zeta": [0], "value": [0]}}}, "data.columns"),
]


@pytest.mark.parametrize(("origin", "cause"), [(None, "table"), ([], "table"), ({"fit": 3}, "fit"), *BAD_ORIGINS])
def test_a_malformed_origin_is_refused(path, origin, cause):
    document = json.loads(path.read_text())
    del document["sha256"]
    document["model"]["origin"] = origin
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"model.json: .*damaged.*origin of dpi.*{cause}"):
        ueg.load(path)


@pytest.mark.parametrize(("origin", "cause"), BAD_ORIGINS)
def test_any_origin_that_was_saved_opens_and_its_readers_name_the_fault(path, origin, cause):
    ueg.save(DPI.named("mine", **origin), path)
    model = ueg.load(path)
    assert model.origin == origin
    with pytest.raises(ValueError, match=f"origin of mine, {cause}"):
        ueg.error_band(model, lambda model: model.b1) if "fit" in origin else ueg.trusted_range(model)


def test_arguments_in_the_wrong_place_are_named(path):
    for call in (lambda: ueg.save(path, DPI), lambda: ueg.save(DPI, DPI), lambda: ueg.load(DPI)):
        with pytest.raises(TypeError, match=r"takes (a model and then a|the) path"):
            call()


def test_a_formula_with_a_slash_is_no_path_and_an_unknown_name_gets_a_short_message():
    assert not any(map(storage.is_path, ["1/4*hf+3/4*pbe,pbe", "1/4*hf", "hf/4"]))
    assert all(map(storage.is_path, ["runs/3", "runs/a,b.json", "./a,b"]))
    with pytest.raises(ValueError, match="ueg-jax list") as caught:
        ueg.functional("qqqq" * 100)
    assert len(str(caught.value)) < 200
