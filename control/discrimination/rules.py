"""The two rules that end the loop. Each sees the rounds that count, and gives a verdict or None."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from odesim.control.discrimination.evidence import Evidence
from odesim.control.discrimination.rounds import Round, Verdict
from odesim.control.discrimination.wording import above_noise, amount, listed, odds, share
from odesim.errors import check_number
from odesim.fitting.statistics.noise import DIFFERENCES, REPEATS

# A finding must hold in this many rounds in a row, each with its own stimulus and fresh starts.
_STREAK = 2
# A true model's fit takes up some slow noise, and so misses by this share of the tolerance at the
# time scales where there is none.
_SLIGHT = 0.1
_WITHOUT_REPEATS = "Without repeats, noise that grows with the signal counts as misfit."


def ranking(rounds: Sequence[Round], first: str | None = None) -> tuple[str, ...]:
    """By the error of the latest predictions. After one recording there are only the fits."""
    recent = [r.prediction_rmse for r in rounds[1:][-_STREAK:]] or [rounds[0].fit_rmse]
    return tuple(sorted(recent[0], key=lambda n: (n != first, math.hypot(*(e[n] for e in recent)))))


def _evidence(round_: Round) -> Evidence:
    assert round_.evidence
    return round_.evidence


def _no_better(evidence: Evidence, larger: str, simpler: str) -> str:
    extra = evidence.complexity[larger] - evidence.complexity[simpler]
    if evidence.likelihood(larger, simpler) <= extra * evidence.penalty:
        return "no better"
    lead = share(evidence.gain(larger, simpler) / evidence.signal_range)
    return f"better only by {lead} of the signal's range, which the rig could account for"


@dataclass(frozen=True)
class ThresholdRule:
    """Algorithm 1 of Pagnier et al.

    Attributes:
        max_loss: A candidate's mean squared prediction error must be below this, in the output's
            unit squared. Of several such candidates the simplest is taken.
        max_change: Its parameters must each have changed by less than this in the round.
    """

    max_loss: float = 1e-5
    max_change: float = 1e-2

    def __post_init__(self) -> None:
        check_number("max_loss", self.max_loss, at_least=0)
        check_number("max_change", self.max_change, at_least=0)

    def contenders(self, rounds: Sequence[Round]) -> tuple[str, ...]:
        return ranking(rounds)

    def judge(self, rounds: Sequence[Round]) -> Verdict | None:
        last = rounds[-1]
        errors, complexity = last.prediction_rmse, _evidence(last).complexity
        passing = [name for name, error in errors.items() if error < math.sqrt(self.max_loss)]
        if len(rounds) < 2 or not passing:
            return None
        name, *others = sorted(passing, key=complexity.__getitem__)
        now, before = last.parameters[name], rounds[-2].parameters[name]
        change = max((abs(now[key] - before[key]) for key in now), default=0.0)
        if change >= self.max_change or (others and complexity[others[0]] == complexity[name]):
            return None
        why = f"It is simpler than {listed(others)}, also under" if others else "No rival is under"
        sentence = (
            f"{name} wins after {last.number} recordings. It predicted the last one with an error "
            f"of {amount(errors[name], last.recording)}, and no parameter moved by more than "
            f"{change:.2g}. {why} the threshold."
        )
        return Verdict("conclusive", name, ranking(rounds, name), sentence)


@dataclass(frozen=True)
class EvidenceRule:
    """Judges against the noise, and so needs no threshold in the data's units.

    Attributes:
        tolerance: The RMS misfit beyond the noise that still counts as adequate, as a share of
            the signal's range.
        odds: How strongly the data must favour a candidate for it to beat a rival.
    """

    tolerance: float = 0.005
    odds: float = 1000.0

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, above=0, at_most=1)
        check_number("odds", self.odds, above=1)

    def contenders(self, rounds: Sequence[Round]) -> tuple[str, ...]:
        """The candidates that the next stimulus should separate: the unbeaten, and at least two."""
        names = ranking(rounds)
        unbeaten = [n for n in names if not any(self._beats(rounds, m, n) for m in names)]
        return tuple(dict.fromkeys([*unbeaten, *names]))[: max(2, len(unbeaten))]

    def judge(self, rounds: Sequence[Round]) -> Verdict | None:
        if len(rounds) <= _STREAK:  # the first round predicts from start values, and proves nothing
            return None
        names, size = ranking(rounds), _evidence(rounds[-1]).complexity
        for name in (name for name in names if self._adequate(rounds, name)):
            left = [n for n in names if n != name and not self._beats(rounds, name, n)]
            if not all(size[n] >= size[name] and self._matches(rounds, name, n) for n in left):
                continue
            twins = [n for n in left if size[n] == size[name]]
            if not twins:
                return self._conclusive(rounds, name)
            if all(self._matches(rounds, twin, name) for twin in twins):
                sentence = (
                    f"No stimulus tells {listed([name, *twins])} apart after {rounds[-1].number} "
                    "recordings. Each is adequate, and none is simpler."
                )
                return Verdict("inconclusive", None, names, sentence)
        # One more round than a win needs, so that the ranking rests on settled fits.
        latest = [_evidence(r) for r in rounds[_STREAK:][-_STREAK:]]
        if len(latest) == _STREAK and all(
            e.fitted.misfit(name) > self.tolerance * e.signal_range
            for e in latest
            for name in names
        ):
            return self._none_adequate(rounds)
        return None

    def open_misfit(self, rounds: Sequence[Round], name: str) -> str:
        """A sentence, if the candidate is shown to miss, and not shown to miss by little.

        A model has the benefit of the doubt only while noise could explain all of its error.
        """
        evidence = _evidence(rounds[-1])
        fitted, whole = evidence.fitted, evidence.signal_range
        least, most = fitted.misfit(name) / whole, fitted.most_misfit(name) / whole
        is_open = _SLIGHT * self.tolerance < least <= self.tolerance < most
        if not is_open or fitted.noise.source == DIFFERENCES:
            return ""
        return (
            f"The fit of {name} misses by between {share(least)} and {share(most)} of the "
            f"signal's range, where {share(self.tolerance)} is tolerated. "
            + f"{_WITHOUT_REPEATS} " * (fitted.noise.source != REPEATS)
            + "More repeats would narrow that."
        )

    def _adequate(self, rounds: Sequence[Round], name: str) -> bool:
        evidence = _evidence(rounds[-1])
        errors = [evidence.fitted, *(r.predicted for r in rounds[-_STREAK:])]
        limit = self.tolerance * evidence.signal_range
        return all(e.misfit(name) <= limit for e in errors) and not self.open_misfit(rounds, name)

    def _prediction_odds(self, rounds: Sequence[Round], name: str, rival: str) -> float:
        """Summed back from the newest round for as long as that helps, since even the true model
        predicts badly until its parameters are known."""
        sums = accumulate(r.log_odds(name, rival) for r in rounds[:0:-1])
        return max(list(sums)[_STREAK - 1 :], default=0.0)

    def _beats(self, rounds: Sequence[Round], name: str, rival: str) -> bool:
        """Its predictions were better, and refits from fresh starts did not rescue the rival."""
        refits = [_evidence(r).fit_odds(name, rival) for r in rounds[-_STREAK:]]
        return min(self._prediction_odds(rounds, name, rival), *refits) >= math.log(self.odds)

    def _matches(self, rounds: Sequence[Round], name: str, rival: str) -> bool:
        """The rival gains nothing, the fits rule out a hidden gain as large as the tolerance,
        and the stimuli made to separate the two either could not or went against the rival."""
        evidence, needed = _evidence(rounds[-1]), math.log(self.odds)
        limit = self.tolerance * evidence.signal_range
        if evidence.most_gain(name, rival, needed) > limit:
            return False
        for r in rounds[-_STREAK:]:
            apart = np.sqrt(np.mean(np.square(r.predictions[name] - r.predictions[rival])))
            refuted = r.log_odds(name, rival) >= needed
            chance = needed * (evidence.complexity[rival] == evidence.complexity[name])
            if _evidence(r).fit_odds(rival, name) > chance or not (apart <= limit or refuted):
                return False
        return True

    def _conclusive(self, rounds: Sequence[Round], name: str) -> Verdict:
        last, names = rounds[-1], ranking(rounds, name)
        evidence, errors = _evidence(last), last.prediction_rmse
        parts = [
            f"{name} wins after {last.number} recordings. It predicted the last one with an error "
            f"of {amount(errors[name], last.recording)}, where the noise is "
            f"{amount(last.noise, last.recording)}."
        ]
        for rival in names[1:]:
            ours, theirs = evidence.complexity[name], evidence.complexity[rival]
            if theirs > ours and self._adequate(rounds, rival):
                parts.append(
                    f"{rival} is adequate too but {_no_better(evidence, rival, name)}, so {name} "
                    f"wins as the simpler ({ours} parameters against {theirs})."
                )
            elif self._beats(rounds, name, rival):
                weight = min(
                    self._prediction_odds(rounds, name, rival), evidence.fit_odds(name, rival)
                )
                parts.append(
                    f"{rival} missed it by {amount(errors[rival], last.recording)}, and the odds "
                    f"against it are {odds(weight)} even after refitting."
                )
            else:
                how = _no_better(evidence, rival, name)
                parts.append(f"{rival} has more parameters and fits {how}.")
        # Adequate means not shown to miss, which in strong or slow noise says little.
        hidden = evidence.fitted.most_misfit(name) / evidence.signal_range
        if hidden > self.tolerance:
            parts.append(
                f"But the noise could hide a misfit of {name} of up to {share(hidden)} of the "
                f"signal's range, where {share(self.tolerance)} is tolerated. More repeats would "
                "narrow that."
            )
        return Verdict("conclusive", name, names, " ".join(parts))

    def _none_adequate(self, rounds: Sequence[Round]) -> Verdict:
        names, last = ranking(rounds), rounds[-1]
        sentence = (
            f"No candidate is adequate after {last.number} recordings. The best is {names[0]}, "
            f"then {listed(names[1:])}. {above_noise(_evidence(last), names[0], last.recording)}, "
            f"where {self.tolerance:.2%} is tolerated."
        )
        if _evidence(last).fitted.noise.source != REPEATS:
            sentence += f" {_WITHOUT_REPEATS}"
        return Verdict("none_adequate", None, names, sentence)
