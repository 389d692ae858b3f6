import functools
import json
import shlex

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from odesim.errors import InputError
from odesim.scripts.cli.config import Composer, parse_arguments
from odesim.scripts.cli.job import make_job
from odesim.scripts.cli.keys import flatten, task_header, task_names

composer = functools.cache(Composer)

AWKWARD = [
    "my cell (day 2)",
    "[2024] cell",
    "a,b, c",
    "gain=3",
    "${HOME} ${oc.env:HOME}",
    "Müller–細胞",
    "back\\slash\\",
    'it\'s "this" #1: {x}',
]


@pytest.mark.parametrize("task", task_names())
def test_every_task_is_listed_and_has_help_for_every_key(odesim, task):
    assert f"\n  {task} " in odesim.succeeds("--help")
    text = odesim.succeeds(task, "--help")
    assert odesim.succeeds("help", task) == text
    config, keys = Composer(task).compose({})
    assert all(f"\n  {name}=" in text for name in keys)
    undeclared = [name for name in flatten(config) if name not in keys and ".preset." not in name]
    assert all(name.rpartition(".")[0] in keys for name in undeclared), undeclared


@pytest.mark.parametrize("task", task_names())
def test_the_examples_in_the_help_compose(odesim, task):
    examples = [shlex.split(line) for line in task_header(task) if line.startswith("  odesim ")]
    assert examples
    for _, name, *words in examples:
        if "-m" not in words:
            assert make_job(Composer(name), parse_arguments(words)).task == task


def test_every_option_of_every_group_sets_only_known_keys():
    for task in task_names():
        for group, options in composer(task).groups.items():
            for option in options:
                config, keys = composer(task).compose({group: option})
                for name in flatten(config):
                    assert name in keys or ".preset." in name or name.rpartition(".")[0] in keys


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("fti", 'Did you mean "fit"?'),
        ("fit --fast", "key=value"),
        ("fit opsin3", "key=value"),
        ("inspect .", "Write it as data=."),
        ("report .", "Write it as run=."),
        ("discriminate data=cell3", "It is a key of design, export, fit,"),
        ("fit model=~old.yaml data=x.csv", "neither a built-in model nor"),
        ("rig hardware.calibration=~old.csv", "is missing"),
        ("fit data=x.csv", "Add model="),
        ("fit model= data=x.csv", "model is ''"),
        ("fit modle=opsin3", 'Did you mean "model"?'),
        ("fit +extra=1", 'no key "extra"'),
        ("fit ~seed=0", 'no key "~seed"'),
        ("fit model=opsin3 data=[]", "data is []"),
        ("design data=x.csv", "Add candidates="),
        ("inspect data=x.csv out=y", 'no key "out"'),
        ("inspect data=absent.csv", "absent.csv"),
        ("inspect data=x.csv read.window=[3,1]", "earlier time first"),
        ("inspect data=x.csv read.window=[3,", "read.window"),
        ("inspect data=x.csv read.mask=" + "[" * 500, "Flatten it"),
        ("discriminate noise=1", 'Did you mean "reference.noise"?'),
        ("discriminate fit=adam", "fit.optimizer"),
        ("discriminate pair=3v5", 'Unknown pair "3v5"'),
        ("discriminate seed=1.5", "whole number"),
        ("discriminate seed=-1", "at least 0"),
        (f"discriminate seed={10**400}", "far too large"),
        ("discriminate fit.starts=0", "fit.starts is 0"),
        ("discriminate fit.method=eular", 'Unknown fit.method "eular". Did you mean "euler"?'),
        ("discriminate design.starts=0", "design.starts is 0"),
        ("discriminate reference.values.theta1=x", "reference.values.theta1 is 'x'"),
        ("spike values.opsin=1 values.opsin.k1=1", "Keep one"),
        ("discriminate seed=null", "whole number"),
        ("discriminate seed=0,1", "Add -m"),
        ("discriminate seed=${nothing}", "nothing"),
        ("discriminate reference.noise=nan", "a number"),
        ("discriminate reference.noise=true", "a number"),
        ("discriminate reference.noise={a:1}", "a number"),
        ("discriminate resume=maybe", "true or false"),
        ("discriminate resume=true", "needs out="),
        ("discriminate --config-dir nowhere", "not a folder"),
        ("discriminate -m seed=0,x", "whole number"),
        ("discriminate -m seed=range(0,1000000000)", "over 10000 jobs"),
        ("discriminate -m seed=0,1 hydra/launcher=nope", "nope"),
        ("report run=.", "holds no run.json"),
    ],
    ids=lambda text: text[:40],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(odesim, tmp_path, words, remedy):
    assert remedy in odesim.refuses(*words.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", AWKWARD)
def test_a_path_works_as_typed_alone_and_in_a_list(odesim, write_step, name):
    write_step(f"{name}/{name}.csv")
    write_step("plain.csv")
    for data, count in [(name, 1), (f"{name}/*.csv", 1), (f"[{name}/{name}.csv, plain.csv]", 2)]:
        assert len(json.loads(odesim.succeeds("inspect", f"data={data}"))["recordings"]) == count


@settings(max_examples=15)
@given(st.text(min_size=1), st.text(min_size=1))
def test_any_text_reaches_the_config_unchanged(model, out):
    arguments = {"model": f"m{model}", "data": "123", "out": f"o{out}"}
    config = make_job(composer("fit"), arguments).config
    assert {key: config[key] for key in arguments} == arguments


@settings(max_examples=15)
@given(st.text(alphabet="[]{}(),:'\"\\$ 1e-.anul?"))
def test_any_value_composes_or_gets_our_own_error(text):
    try:
        job = make_job(composer("discriminate"), {"reference.noise": text})
    except InputError:
        return
    assert isinstance(job.config["reference"]["noise"], int | float)


def test_hydras_own_quotes_work_too():
    arguments = {"candidates": "['a,b.yaml', opsin3]", "data": "'my cell'", "read.input": "2"}
    config = make_job(Composer("design"), arguments | {"read.output": "I (pA)"}).config
    assert (config["candidates"], config["data"]) == (["a,b.yaml", "opsin3"], "my cell")
    assert (config["read"]["input"], config["read"]["output"]) == (2, "I (pA)")


def test_a_sweep_splits_between_lists_and_not_inside_paths(odesim, write_step):
    write_step("a,b.csv")
    arguments = {"candidates": "[x,y],[x,z]", "data": "a,b.csv,c.csv", "seed": "range(3)"}
    jobs = Composer("design").expand(arguments | {"read.window": "[0,5]", "out": "p,q"})
    assert len(jobs) == 12
    assert {job["candidates"] for job in jobs} == {"[x,y]", "[x,z]"}
    assert {job["data"] for job in jobs} == {"a,b.csv", "c.csv"}


def test_a_users_own_experiment_is_found_and_its_keys_are_checked(odesim, tmp_path):
    path = tmp_path / "mine" / "experiment" / "dim.yaml"
    path.parent.mkdir(parents=True)
    words = ("discriminate", "--config-dir", "mine", "experiment=dim", "--cfg", "job")
    path.write_text("# @package _global_\nstimulus:\n  high: 2.5\n")
    assert yaml.safe_load(odesim.succeeds(*words))["stimulus"]["high"] == 2.5
    path.write_text("# @package _global_\nstimulus:\n  hihg: 2.5\n")
    assert 'Did you mean "stimulus.high"?' in odesim.refuses(*words)
    path.write_text("stimulus: [\n")
    assert "dim.yaml" in odesim.refuses(*words)


def test_the_config_of_a_sweep_is_printed_job_by_job(odesim):
    text = odesim.succeeds("discriminate", "-m", "pair=3v4,4v6", "--cfg", "job")
    assert [job["candidates"][1] for job in yaml.safe_load_all(text)] == ["opsin4", "opsin6"]
