import pytest

import tsad
from tests.conftest import ROOT
from tests.series import BRIEF, waves
from tsad.errors import TsadError
from tsad.training.recipe import load_recipe


@pytest.mark.parametrize(
    "path", [*ROOT.glob("models/*.toml"), *ROOT.glob("training/*.toml")], ids=lambda p: p.name
)
def test_every_shipped_recipe_loads_and_changes_something(path):
    assert load_recipe("default", [path]) != load_recipe("default")


def test_the_presets_hold_what_they_say():
    assert {"stacked_lstm", "encoder_decoder", "cred"} < {
        each.kind for each in load_recipe("default").members
    }
    paper = load_recipe("paper").members
    assert [each.horizon for each in paper[:4]] + [each.hidden for each in paper[4:]] == [
        2,
        4,
        8,
        16,
        16,
        32,
        64,
        128,
    ]
    assert {each.weight for each in paper} == {1}


def test_a_bank_scale_enlarges_the_searches_of_any_preset():
    model = tsad.train(waves(1500), preset="live", config=[BRIEF, {"ensemble": {"bank_scale": 2}}])
    assert model._fitted.ensemble.members[-1].tensors["bank.4"].shape[1] == 2 * 512


def test_later_layers_win_key_by_key():
    layers = [
        {"trainer": {"epochs": 3, "patience": 7}, "threshold": {"false_alarms_per": "1d"}},
        {"trainer": {"epochs": 4}},
    ]
    recipe = load_recipe("fast", layers, {"threshold.false_alarm_rate": 0.01, "seed": None})
    assert (recipe.trainer.epochs, recipe.trainer.patience) == (4, 7)
    assert (recipe.threshold.false_alarm_rate, recipe.threshold.false_alarms_per) == (0.01, None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[trainer]\nepoks = 3", r"'epoks' in \[trainer\]; did you mean 'epochs'"),
        ("[trainr]\nepochs = 3", "'trainr'; did you mean 'trainer'"),
        ('[[members]]\nkind = "cred"\nhiden = 3', "'hiden' of member 1; did you mean 'hidden'"),
        ('[[members]]\nkind = "lstm"', "kind of member 1 must be one of stacked_lstm"),
        ('[[members]]\nkind = "neighbours"\nlongest = 100', "longest of member 1: must be a power of two"),
        ('[[members]]\nkind = "cred"\naverage = 4', "average is no longer a key"),
        ('[[members]]\nkind = "cred"\nlinear = true', "give the network a view"),
        ('[[members]]\nkind = "cred"\nweight = 0', "one weight"),
        ("[threshold]\nfalse_alarm_rate = 2", "false_alarm_rate"),
        ("trainer = 3", "trainer"),
        ("[trainer", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, words):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(TsadError, match=f"mine.toml.*{words}"):
        load_recipe("default", [tmp_path / "mine.toml"])
