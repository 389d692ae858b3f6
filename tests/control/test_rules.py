"""The rules, on made-up candidates that miss a known trace by known amounts."""

import math
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from odesim import InputError, Recording, Stimulus
from odesim.control import EvidenceRule, Round, ThresholdRule
from odesim.control.discrimination.evidence import Errors, Evidence
from odesim.control.discrimination.tournament import Tournament
from odesim.fitting.result import rmse
from odesim.fitting.statistics.noise import estimate_noise, measure_noise

TIME = np.arange(1000)
TRUTH = np.where(TIME < 100, 0, 1 - np.exp(-(TIME - 100.0).clip(0) / 50))  # its range is 1
LIGHT = Stimulus(1.0 * (TIME >= 100), 0.1)
FAST, SLOW = (math.sqrt(2) * np.sin(2 * np.pi * TIME / period) for period in (10, 1000))


def made_up_fit(artefacts=(), **fields):
    return SimpleNamespace(
        **fields, artefacts=artefacts, without_artefacts=list, noise=measure_noise
    )


def record(random, noise, keep=0.0, envelope=1.0):
    white = random.standard_normal((5, 1500))
    shaped = lfilter([math.sqrt(1 - keep**2)], [1, -keep], white)[:, 500:]
    repeats = TRUTH + noise * math.sqrt(5) * envelope * shaped
    return Recording(LIGHT, repeats.mean(axis=0), repeats=repeats)


def history(count, noise=0.002, keep=0.0, shape=FAST, seed=0, rig=(), **candidates):
    """Each candidate is (parameters, miss of its predictions, miss of its fits if that differs)."""
    random, recordings, rounds = np.random.default_rng(seed), [], []
    for number in range(1, count + 1):
        recordings.append(new := record(random, noise, keep))
        fits, predictions = {}, {}
        for name, (size, *misses) in candidates.items():
            predictions[name], traces = (
                TRUTH + misses[0] * shape,
                [TRUTH + misses[-1] * shape] * number,
            )
            error = rmse(recordings, traces)
            fits[name] = made_up_fit(rig, predictions=traces, rmse=error, complexity=size)
        errors = {name: rmse([new], [trace]) for name, trace in predictions.items()}
        predicted = Errors(errors, len(new), estimate_noise([new]))
        values = {name: {"k": 1.0} for name in candidates}
        evidence = Evidence.of(fits, recordings, predictions)
        rounds.append(Round(number, new, predictions, predicted, values, evidence))
    return rounds


def judged(count=4, rule=None, **settings):
    verdict = (rule or EvidenceRule()).judge(history(count, **settings))
    return verdict and (verdict.outcome, verdict.winner)


@pytest.mark.parametrize("noise", [0, 0.002, 0.02])
def test_the_true_model_beats_a_simpler_one_after_two_predictions(noise):
    assert judged(2, noise=noise, simple=(3, 0.02), true=(9, 0)) is None
    assert judged(3, noise=noise, simple=(3, 0.02), true=(9, 0)) == ("conclusive", "true")


@pytest.mark.parametrize("noise", [0, 0.002])
def test_of_two_that_no_stimulus_separates_the_simpler_wins(noise):
    verdict = EvidenceRule().judge(history(3, noise, big=(11, 0), small=(9, 1e-6)))
    assert verdict.winner == "small"
    assert "as the simpler" in verdict.sentence


def test_a_fast_misfit_is_seen_under_slow_noise():
    rounds = history(4, 0.02, keep=0.99, near=(9, 0.009), far=(3, 0.1))
    fitted = rounds[-1].evidence.fitted
    assert fitted.noise.least_misfit(fitted.rmse["near"], fitted.samples) == 0
    verdict = EvidenceRule().judge(rounds)
    assert verdict.outcome == "none_adequate"
    least = float(re.search(r"at least ([\d.]+)%", verdict.sentence)[1])
    assert 0.5 < least < 0.9 / rounds[-1].evidence.signal_range


def test_a_model_that_is_shown_to_miss_wins_only_if_it_is_shown_to_miss_by_little():
    rounds = history(4, 0.02, keep=0.99, near=(9, 0.004), far=(3, 0.1))
    assert EvidenceRule().judge(rounds) is None
    assert "near misses by between" in EvidenceRule().open_misfit(rounds, "near")
    assert judged(noise=0.002, keep=0.99, near=(9, 0.004), far=(3, 0.1)) == ("conclusive", "near")
    assert judged(noise=0.02, keep=0.99, near=(9, 0), far=(3, 0.1)) == ("conclusive", "near")


def test_a_proven_gain_wins_even_below_the_tolerance():
    assert judged(big=(11, 0), small=(9, 0.002)) == ("conclusive", "big")


def test_behind_a_rig_a_lead_needs_a_margin_as_well_as_odds():
    slight = {"big": (11, 0), "small": (9, 0.0007)}
    assert judged(**slight) == ("conclusive", "big")
    verdict = EvidenceRule().judge(history(4, rig=["lag_ms"], **slight))
    assert verdict.winner == "small"
    assert "which the rig could account for" in verdict.sentence
    assert judged(rig=["lag_ms"], big=(11, 0), small=(9, 0.002)) == ("conclusive", "big")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("noise", "keep"), [(0.5, 0.0), (0.05, 0.995)])
def test_noise_that_could_hide_a_real_gain_gives_the_simpler_no_win(seed, noise, keep):
    found = judged(noise=noise, keep=keep, shape=SLOW, seed=seed, big=(11, 0), small=(9, 0.0049))
    assert found is None


def test_slow_noise_does_not_hide_a_fast_difference():
    settings = {"noise": 0.05, "keep": 0.98, "big": (11, 0), "small": (9, 0.006)}
    assert judged(shape=FAST, **settings) == ("conclusive", "big")
    assert judged(shape=SLOW, **settings) is None


@pytest.mark.parametrize(
    ("keep", "shape", "envelope"),
    [(0, FAST, 1), (0.95, FAST, 1), (0.95, SLOW, 1), (0.9, SLOW * (TIME > 800), TIME > 800)],
    ids=["white", "coloured, fast", "coloured, slow", "only where the models differ"],
)
def test_the_projected_variance_is_the_variance_of_the_noise_along_the_difference(
    keep, shape, envelope
):
    scale = envelope * np.ones(1000)
    covariance = 1e-4 * keep ** np.abs(TIME - TIME[:, None]) * scale * scale[:, None]
    random = np.random.default_rng(0)
    recordings = [record(random, 0.01, keep, envelope) for _ in range(30)]
    traces = {"a": [TRUTH] * 30, "b": [TRUTH + shape] * 30}
    fits = {
        name: made_up_fit(predictions=t, rmse=rmse(recordings, t), complexity=1)
        for name, t in traces.items()
    }
    exact = shape @ covariance @ shape / (shape @ shape)
    assert 0.8 < Evidence.of(fits, recordings).fit_variances["a"]["b"] / exact < 1.35


def test_a_rival_that_a_refit_rescues_is_not_beaten():
    assert judged(true=(9, 0), unlucky=(4, 0.05, 0)) is None


def test_a_good_fit_that_predicts_badly_does_not_win():
    assert judged(overfitted=(9, 0.03, 0), poor=(4, 0.06)) is None


def test_twins_tie_even_where_a_third_is_beaten():
    verdict = EvidenceRule().judge(history(3, a=(4, 0), poor=(2, 0.1), b=(4, 1e-6)))
    assert (verdict.outcome, verdict.winner, verdict.ranking[-1]) == ("inconclusive", None, "poor")


def test_among_many_the_simplest_of_the_unbeaten_wins():
    rounds = history(3, six=(11, 0), three=(4, 0.05), four=(9, 1e-6), five=(10, 0.01))
    assert set(EvidenceRule().contenders(rounds)) == {"four", "six"}
    assert EvidenceRule().judge(rounds).ranking == ("four", "six", "five", "three")


def test_where_none_is_adequate_the_verdict_ranks_them_and_gives_the_misfit():
    rounds = history(4, worse=(4, 0.05), better=(9, 0.02))
    assert EvidenceRule().judge(rounds[:3]) is None
    verdict = EvidenceRule().judge(rounds)
    assert (verdict.outcome, verdict.winner) == ("none_adequate", None)
    assert verdict.ranking == ("better", "worse")
    assert "misfit of 2.0" in verdict.sentence or "misfit of 1.9" in verdict.sentence
    assert EvidenceRule(tolerance=0.03).judge(rounds).winner == "better"


def test_a_candidate_that_diverges_loses():
    with np.errstate(invalid="ignore"):
        assert judged(true=(9, 0), wild=(4, math.inf)) == ("conclusive", "true")
        assert judged(true=(9, 0), wild=(4, 1e200, 0.1)) == ("conclusive", "true")


@pytest.mark.parametrize(
    ("candidates", "winner"),
    [
        ({"small": (4, 0.01), "big": (9, 0)}, "big"),
        ({"small": (4, 0.002), "big": (9, 0)}, "small"),
        ({"small": (4, 0.01), "big": (9, 0.005)}, None),
        ({"one": (4, 0), "twin": (4, 0.001)}, None),
    ],
)
def test_algorithm_1_takes_the_simplest_under_its_threshold(candidates, winner):
    assert judged(2, ThresholdRule(), noise=0, **candidates) == (winner and ("conclusive", winner))


def test_algorithm_1_waits_until_the_parameters_settle():
    first, last = history(2, 0, small=(4, 0.01), big=(9, 0))
    moving = replace(last, parameters={"small": {"k": 1.0}, "big": {"k": 1.02}})
    assert ThresholdRule().judge([first, moving]) is None
    assert ThresholdRule(max_change=0.03).judge([first, moving]).winner == "big"


def played(**candidates):
    tournament, rounds = Tournament(EvidenceRule(), list(candidates)), history(9, **candidates)
    pairs = []
    while not (verdict := tournament.judge(rounds[: len(pairs) + 1])):
        pairs.append(tournament.contenders(rounds))
    return verdict, pairs


def test_in_a_tournament_the_winner_stays_on_and_each_bout_gets_its_own_stimuli():
    verdict, pairs = played(a=(4, 0.05), b=(9, 0), c=(11, 1e-6))
    assert pairs == [("a", "b")] * 2 + [("b", "c")] * 2
    assert (verdict.winner, verdict.ranking) == ("b", ("b", "c", "a"))
    assert "b beat a" in verdict.sentence


def test_a_tournament_goes_on_after_a_bout_with_no_adequate_model():
    verdict, pairs = played(a=(4, 0.05), b=(9, 0.02), c=(11, 0))
    assert (verdict.winner, pairs[-1]) == ("c", ("b", "c"))


def test_a_twin_does_not_win_a_tournament_by_its_place_in_the_draw():
    assert played(a=(4, 0), b=(4, 0), c=(2, 0.1))[0].outcome == "inconclusive"
    assert played(a=(9, 0), b=(9, 0), c=(4, 1e-6))[0].winner == "c"


@pytest.mark.parametrize(
    ("rule", "key", "value"),
    [(EvidenceRule, "tolerance", 0), (EvidenceRule, "odds", 1), (ThresholdRule, "max_loss", -1)],
)
def test_an_impossible_rule_is_refused(rule, key, value):
    with pytest.raises(InputError, match=key):
        rule(**{key: value})


@pytest.mark.parametrize("seed", range(5))
def test_a_winner_whose_misfit_hides_in_slow_noise_is_not_called_right(seed):
    """It misses by 0.7%, which is over the tolerance."""
    rounds = history(3, 0.02, 0.98, SLOW, seed, near=(4, 0.007), far=(4, 0.2))
    verdict = EvidenceRule().judge(rounds)
    assert verdict.winner == "near"
    assert float(re.search(r"hide a misfit of near of up to ([\d.]+)%", verdict.sentence)[1]) > 0.7


def test_quiet_recordings_hide_no_misfit():
    verdict = EvidenceRule().judge(history(3, true=(4, 0.0), far=(4, 0.2)))
    assert verdict.winner == "true"
    assert "could hide" not in verdict.sentence
