"""What the loop gives back: its rounds and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from odesim.control.discrimination.evidence import Errors, Evidence
from odesim.recording import Array, Recording

Outcome = Literal["conclusive", "inconclusive", "none_adequate"]


@dataclass(frozen=True)
class Verdict:
    """`winner` is None unless the outcome is conclusive. `ranking` has the best first."""

    outcome: Outcome
    winner: str | None
    ranking: tuple[str, ...]
    sentence: str

    def __str__(self) -> str:
        return self.sentence


@dataclass(frozen=True, eq=False)
class Round:
    """One recording, and what followed from it. Each dict is by candidate.

    Attributes:
        predictions: Made before the recording, so in round 1 from the start values.
        predicted: Their errors.
        parameters: After the fit that takes this recording in.
        evidence: After that fit. It is None if the recording was left out; `notes` say why.
        compute_s: From `tell` until the next stimulus, or the verdict, was ready.
        caveat: If the rounds so far have a winner, how far its win depends on the rig.
        warning: If one of this round's fits failed, what a verdict on them begins with.
    """

    number: int
    recording: Recording = field(repr=False)
    predictions: dict[str, Array] = field(repr=False)
    predicted: Errors
    parameters: dict[str, dict[str, float]] = field(repr=False)
    evidence: Evidence | None = field(repr=False)
    compute_s: float = 0.0
    notes: tuple[str, ...] = ()
    caveat: str = ""
    warning: str = ""

    @property
    def prediction_rmse(self) -> dict[str, float]:
        return self.predicted.rmse

    @property
    def fit_rmse(self) -> dict[str, float]:
        """Of the fit to all recordings so far. It is empty if this one was left out."""
        return self.evidence.fitted.rmse if self.evidence else {}

    @property
    def noise(self) -> float:
        """The estimated deviation of the noise, in the output's unit."""
        return self.predicted.noise.deviation

    def log_odds(self, name: str, rival: str) -> float:
        """For one candidate against another, from their predictions of this recording."""
        if self.evidence is None:
            return 0.0
        return self.predicted.log_odds(name, rival, self.evidence.prediction_variances)

    def among(self, names: Sequence[str]) -> Self:
        """The round as a rule sees it, if only these candidates are in the contest."""
        evidence = self.evidence
        evidence = evidence and replace(evidence, fitted=evidence.fitted.among(names))
        return replace(self, predicted=self.predicted.among(names), evidence=evidence)


def usable_recordings(rounds: Sequence[Round], newest: Recording | None = None) -> list[Recording]:
    """Those of the rounds that count, and then the newest. The time that a recording took is
    added to the next one's rest if it was left out, since the cell did not respond in it."""
    told = [(one.recording, bool(one.evidence)) for one in rounds] + [(newest, True)]
    recordings, skipped = [], 0.0
    for recording, counts in told:
        if recording is not None and counts:
            if skipped and recording.rest_ms is not None:
                recording = replace(recording, rest_ms=recording.rest_ms + skipped)
            recordings.append(recording)
            skipped = 0.0
        elif recording is not None:
            count = 1 if recording.repeats is None else len(recording.repeats)
            skipped += (recording.rest_ms or 0) + (count - 1) * (recording.gap_ms or 0)
            skipped += count * recording.stimulus.duration
    return recordings
