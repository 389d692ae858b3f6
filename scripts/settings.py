"""From a config's keys to the library's settings. Nothing here imports torch."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from odesim import control
from odesim.control.discrimination.checks import check_course, check_names
from odesim.errors import SettingError, check_choice, check_number
from odesim.fitting import FitSettings
from odesim.models.files import read_declaration
from odesim.recording import Amplifier
from odesim.scripts.cli.keys import flatten

T = TypeVar("T")


@contextmanager
def named_as_typed(config: Mapping[str, Any], prefix: str) -> Iterator[None]:
    """The library's "starts is 0" becomes "fit.starts is 0"."""
    try:
        yield
    except SettingError as error:
        if error.key in config[prefix]:
            raise error.under(prefix) from None
        raise


def section(config: Mapping[str, Any], prefix: str, settings: Callable[..., T]) -> T:
    """The settings whose fields are the keys `prefix.*`."""
    with named_as_typed(config, prefix):
        return settings(**config[prefix])


def fit_settings(config: Mapping[str, Any]) -> FitSettings:
    """The settings of the keys `fit.*` and `amplifier.*`."""
    return section(
        config, "fit", partial(FitSettings, amplifier=section(config, "amplifier", Amplifier))
    )


def time_budget(config: Mapping[str, Any]) -> float:
    """The seconds of `budget_s=`, or infinity."""
    if config["budget_s"] is None:
        return math.inf
    check_number("budget_s", config["budget_s"], above=0)
    return config["budget_s"]


def candidate_names(config: Mapping[str, Any]) -> list[str]:
    names = [read_declaration(model).name for model in config["candidates"]]
    check_names(names)
    return names


def loop_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The checked arguments of `Discrimination`, but for its candidates and `blind`."""
    candidate_names(config)
    verdict = config["verdict"]
    kinds: dict[str, Any] = {"evidence": control.EvidenceRule, "threshold": control.ThresholdRule}
    check_choice("verdict.rule", verdict["rule"], kinds)
    with named_as_typed(config, "verdict"):
        rules = {
            name: rule(**{field.name: verdict[field.name] for field in dataclasses.fields(rule)})
            for name, rule in kinds.items()
        }
    if (fixed := config["rounds"]) is not None:
        check_number("rounds", fixed, at_least=1, whole=True)
    course = {"max_rounds": fixed or config["max_rounds"], "min_rounds": fixed or 1}
    course |= {"first": config["first"], "budget_s": config["budget_s"]}
    check_course(**course)
    return course | {
        "space": section(config, "stimulus", control.StimulusSpace),
        "fitting": fit_settings(config),
        "design": section(config, "design", control.DesignSettings),
        "rule": rules[verdict["rule"]],
        "seed": config["seed"],
    }


def new_values(given: Mapping[str, Any], key: str, model: str, known: list[str]) -> dict[str, Any]:
    """The keys `key.*` as a model's `with_values` takes them."""
    values = flatten(dict(given))
    for name, value in values.items():
        check_choice(f"parameter of {model}", name, known)
        check_number(f"{key}.{name}", value)
    return values
