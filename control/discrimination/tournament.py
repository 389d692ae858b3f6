"""The paper's way with more than two candidates: two at a time, and the winner stays on."""

from collections.abc import Sequence
from dataclasses import replace

from odesim.control.discrimination.rounds import Round, Verdict
from odesim.control.discrimination.rules import EvidenceRule, ThresholdRule, ranking
from odesim.control.discrimination.wording import listed


class Tournament:
    """Stands in for a rule, which judges each bout on the stimuli designed for it. Call `judge`
    once after each round."""

    def __init__(self, rule: EvidenceRule | ThresholdRule, names: Sequence[str]) -> None:
        self.rule = rule
        self.pair, self.waiting = tuple(names[:2]), list(names[2:])
        self._began = 0
        self._bouts: list[str] = []
        self._twins: list[str] = []  # those that tied with the one that stays on

    def contenders(self, rounds: Sequence[Round]) -> tuple[str, ...]:
        return self.pair

    def judge(self, rounds: Sequence[Round]) -> Verdict | None:
        verdict = self.rule.judge([one.among(self.pair) for one in rounds[self._began :]])
        if verdict is None:
            return None
        best, other = verdict.ranking
        tied = verdict.outcome == "inconclusive"
        twins = [*self._twins, other] if tied else self._twins if best == self.pair[0] else []
        if self.waiting:
            self._twins = twins
            how = {"conclusive": "beat", "inconclusive": "tied with", "none_adequate": "led"}
            self._bouts.append(f"{best} {how[verdict.outcome]} {other}")
            # A rule does not count the predictions of its first round, so the bouts overlap by one.
            self.pair, self._began = (best, self.waiting.pop(0)), len(rounds) - 1
            return None
        if verdict.winner and twins:
            sentence = f"No stimulus tells {listed([best, *twins])} apart. {best} beat {other}."
            verdict = Verdict("inconclusive", None, verdict.ranking, sentence)
        earlier = f" Before that, {listed(self._bouts)}." if self._bouts else ""
        return replace(verdict, ranking=ranking(rounds, best), sentence=verdict.sentence + earlier)
