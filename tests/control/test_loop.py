import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from odesim import InputError, Model, Recording, Stimulus, load_model
from odesim.control import DesignSettings, Discrimination, StimulusSpace, compare
from odesim.fitting import FitSettings
from odesim.hardware import Protocol, VirtualCell
from odesim.solvers import respond

SPACE = StimulusSpace(duration_ms=120, dt_ms=0.5, step_ms=4)
FITTING = FitSettings(starts=16)
DESIGN = DesignSettings(starts=6, iterations=18)


def make(candidates, **settings):
    return Discrimination(
        candidates, **{"space": SPACE, "fitting": FITTING, "design": DESIGN} | settings
    )


def run(loop, cell):
    while not loop.finished:
        loop.tell(cell.record(loop.ask()))
    return loop


def course(loop):
    return [
        (r.recording.stimulus.input.tolist(), r.prediction_rmse, r.parameters) for r in loop.rounds
    ]


@pytest.fixture(scope="module")
def pair(opsin3, opsin4):
    return [opsin3, opsin4]


@pytest.fixture(scope="module")
def finished(pair, opsin4):
    return run(make(pair), VirtualCell(opsin4, 0.002))


@pytest.mark.parametrize(
    ("truth", "rival", "method", "noise"),
    [
        pytest.param("opsin3", "opsin4", "ipopt", {}, marks=pytest.mark.needs("ipopt")),
        ("opsin4", "opsin3", "gradient", {"noise": 0.005, "noise_tau_ms": 3}),
        ("opsin4", "opsin6", "gradient", {"noise": 0.001, "channel_noise": 0.005}),
        ("opsin6", "opsin4", "gradient", {"noise": 0.005, "protocol": Protocol(repeats=1)}),
    ],
)
def test_the_true_model_wins_within_eight_recordings(truth, rival, method, noise):
    candidates = [load_model(rival), load_model(truth)]
    loop = make(candidates, design=replace(DESIGN, method=method), max_rounds=8)
    assert run(loop, VirtualCell(load_model(truth), **noise)).verdict.winner == truth


def test_a_cell_that_is_no_candidate_leaves_none_adequate(pair):
    verdict = run(make(pair), VirtualCell(load_model("opsin6"), 0.001)).verdict
    assert (verdict.outcome, verdict.winner) == ("none_adequate", None)
    assert sorted(verdict.ranking) == ["opsin3", "opsin4"]


def test_a_prediction_is_made_from_the_fit_before_its_recording(finished, opsin3):
    before, last = finished.rounds[-2:]
    expected = respond(opsin3.with_values(before.parameters["opsin3"]), last.recording.stimulus)
    assert last.predictions["opsin3"] == pytest.approx(expected)
    error = np.sqrt(np.mean((last.recording.output - expected) ** 2))
    assert last.prediction_rmse["opsin3"] == pytest.approx(error)


def test_the_same_seed_takes_the_same_course_whatever_values_the_candidates_hold(finished, pair):
    others = [m.with_values({k: 7 * v for k, v in m.values().items()}) for m in pair]
    assert course(run(make(others), VirtualCell(pair[1], 0.002))) == course(finished)
    assert finished.rounds[0].prediction_rmse["opsin4"] > 0.02
    assert (
        make(pair, seed=1).candidates["opsin4"].values() != finished.candidates["opsin4"].values()
    )


def test_the_same_recordings_in_other_units_give_the_same_verdict(finished, pair):
    loop = make(pair, space=replace(SPACE, high=1e18))
    for one in finished.rounds:
        old = one.recording
        stimulus = Stimulus(1e17 * old.stimulus.input, old.stimulus.dt)
        loop.tell(Recording(stimulus, 1000 * old.output, repeats=1000 * old.repeats), design=False)
    assert (loop.verdict.winner, loop.verdict.ranking) == ("opsin4", finished.verdict.ranking)
    ours, theirs = (
        one.rounds[-1].evidence.fit_odds("opsin4", "opsin3") for one in (loop, finished)
    )
    assert ours == pytest.approx(theirs, rel=1e-2)


def test_a_candidate_with_no_free_parameter_can_win(opsin3, renamed):
    exact = renamed(opsin3, "exact").requires_grad_(False)
    loop = run(make([opsin3, exact], design=replace(DESIGN, sharpen=1)), VirtualCell(opsin3, 0.002))
    assert loop.verdict.winner == "exact"
    known = loop.uncertainties["exact"]
    assert known.statement == "No parameter is free."
    assert known.band(loop.rounds[0].recording.stimulus).max() < 1e-50


class TwoCurrents(Model):
    states, outputs = ("fast", "slow"), ("fast", "slow")

    def __init__(self, name, coupled):
        super().__init__(name)
        self.coupled = coupled
        self.a, self.b = (torch.nn.Parameter(torch.tensor(v).double()) for v in (0.5, 0.05))

    def dynamics(self, x, u):
        return torch.stack([self.a * (u - x[0]), self.b * ((x[0] if self.coupled else u) - x[1])])

    def output(self, x, u):
        return x


def test_candidates_may_have_several_outputs():
    pair = [TwoCurrents("apart", False), TwoCurrents("coupled", True)]
    loop = run(make(pair), VirtualCell(pair[1], 0.05))
    assert loop.verdict.winner == "coupled"
    known = loop.uncertainties["coupled"]
    assert known.intervals["b"] == pytest.approx((0.05, 0.05), rel=0.02)
    assert known.band(loop.rounds[0].recording.stimulus).shape == (SPACE.samples, 2)


def test_identical_candidates_give_no_winner(opsin3, renamed):
    loop = run(make([opsin3, renamed(opsin3, "twin")]), VirtualCell(opsin3, 0.002))
    assert (loop.verdict.outcome, loop.verdict.winner) == ("inconclusive", None)
    assert "No stimulus tells" in loop.verdict.sentence


@pytest.mark.parametrize("noise", [{}, {"noise": 0.01}, {"noise": 0.01, "noise_tau_ms": 5}])
def test_a_cell_that_does_not_respond_gives_a_message_and_no_winner(pair, noise):
    loop = run(make(pair), VirtualCell(pair[0].with_values({"theta4": 0}), **noise))
    assert (loop.verdict.winner, len(loop.rounds)) == (None, 2)
    assert "does not respond" in loop.verdict.sentence


def test_a_recording_with_no_light_is_left_out_and_the_loop_goes_on(pair):
    loop = make(pair)
    dark = loop.tell(VirtualCell(pair[0], 0.01).record(Stimulus(np.zeros(100), 0.5)))
    assert "left out" in dark.notes[0]
    assert not loop.finished
    assert not loop.fits


def test_a_tournament_and_a_joint_design_agree_among_three(pair, opsin4):
    def verdict(contest):
        loop = make([*pair, load_model("opsin6")], design=replace(DESIGN, contest=contest))
        return run(loop, VirtualCell(opsin4, 0.002)).verdict

    joint, tournament = verdict("joint"), verdict("tournament")
    assert joint.ranking == tournament.ranking == ("opsin4", "opsin6", "opsin3")
    assert joint.winner == tournament.winner == "opsin4"
    assert "opsin4 beat opsin3" in tournament.sentence


def restored(finished, pair, **settings):
    loop = make(pair, **settings)
    state = json.loads(json.dumps(finished.state(), allow_nan=False))
    rounds = finished.rounds
    loop.restore(state, [r.recording for r in rounds], [r.predictions for r in rounds])
    return loop


def test_a_restored_loop_goes_on_as_the_first_would_have(finished, pair, opsin4):
    first, cell = make(pair), VirtualCell(opsin4, 0.002)
    first.tell(cell.record(first.ask()), design=False)
    again = run(restored(first, pair), cell)
    assert course(again) == course(finished)
    assert again.verdict == finished.verdict
    assert restored(finished, pair).uncertainties["opsin4"].intervals == (
        finished.uncertainties["opsin4"].intervals
    )


def test_a_verdict_waits_for_min_rounds_but_survives_the_loss_of_the_cell(finished, pair):
    loop = restored(finished, pair, min_rounds=10)
    assert not loop.finished
    loop.stop("The cell was lost")
    assert loop.verdict == finished.verdict
    with pytest.raises(InputError, match="finished"):
        loop.ask()


def test_sharpening_keeps_the_verdict_and_narrows_the_winners_intervals(finished, pair, opsin4):
    def widths(loop):
        intervals = loop.uncertainties["opsin4"].intervals
        return {name: abs(np.log(high / low)) for name, (low, high) in intervals.items()}

    loop, cell = (
        restored(finished, pair, design=replace(DESIGN, sharpen=2)),
        VirtualCell(opsin4, 0.002, 1),
    )
    assert (loop.finished, loop.verdict) == (False, finished.verdict)
    before, after = widths(finished), widths(run(loop, cell))
    assert (len(loop.rounds), loop.verdict) == (len(finished.rounds) + 2, finished.verdict)
    # Two more recordings like the earlier ones would give √(3/5) at best.
    assert np.mean([after[name] / before[name] for name in before]) < (3 / 5) ** 0.5


def test_the_limit_of_rounds_ends_the_loop_with_a_ranking(pair, opsin4):
    verdict = run(make(pair, max_rounds=1), VirtualCell(opsin4, 0.002)).verdict
    assert (verdict.outcome, verdict.ranking) == ("inconclusive", ("opsin4", "opsin3"))


def test_two_candidates_with_one_name_are_refused(opsin3, opsin4, renamed):
    with pytest.raises(InputError, match="its own name"):
        make([opsin3, renamed(opsin4, "OPSIN3")])


def test_old_recordings_rank_the_truth_above_a_model_that_overfits_their_slow_noise(finished, pair):
    cell = VirtualCell(pair[1], 0.004, noise_tau_ms=10, protocol=Protocol(repeats=1))
    recordings = [cell.record(one.recording.stimulus) for one in finished.rounds]
    comparison = compare([load_model("opsin6"), *pair], recordings, replace(FITTING, blind=True))
    assert comparison.ranking == ("opsin4", "opsin6", "opsin3")
    assert comparison.contenders == ("opsin4", "opsin6")


def test_flat_recordings_rank_nothing(pair):
    noise = np.random.default_rng(0).standard_normal(SPACE.samples)
    with pytest.raises(InputError, match="No recording shows a response"):
        compare(pair, [Recording(SPACE.stimulus(SPACE.box()), noise)])
