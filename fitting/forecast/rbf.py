"""The radial basis function forecaster: k-means centres, and a readout by ridge regression."""

import itertools
import warnings
from typing import Any

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from torch import Tensor
from torch.utils.data import DataLoader

from odesim.errors import InputError
from odesim.fitting.forecast.base import CHUNK, Forecaster, Progress
from odesim.fitting.forecast.compiled import run_free
from odesim.fitting.forecast.dataset import Batch, Examples
from odesim.fitting.forecast.least_squares import RecursiveLeastSquares
from odesim.fitting.forecast.scoring import compare
from odesim.fitting.forecast.windows import Windows
from odesim.recording import Array

_RIDGES = 10.0 ** np.arange(-10, -2)  # for each sample
_WIDTHS = (2.5, 4.0, 6.0)  # in distances to the neighbouring centres
# In samples. The best fit of one step often runs away within a few more.
_HORIZONS = (1, 5)
_MOST_CLUSTERED, _MOST_VALIDATED = 20_000, 50_000
# When a trained RBF goes on learning, what it knows counts for this many samples a unit: the
# fewest that it could have been trained on. With none, the first small batch would wipe it out.
_PRIOR_SAMPLES = 20


class RBF(Forecaster):
    """A row of the table is a centre, then the sharpness of its Gaussian. Training leaves the table
    as `prepare` chose it, and finds the readout.

    Attributes:
        weights: Of the samples that lie nearest to each centre.
        ridge: The penalty on the readout's squared length, for each sample.
    """

    kind = "rbf"
    weights: Tensor
    ridge: Tensor

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register_buffer("weights", self.readout.new_ones(len(self.table)))
        self.register_buffer("ridge", self.readout.new_tensor(_RIDGES[0]))

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        offset = state[..., None, :] - table[:, :-1]
        return torch.exp(-table[:, -1] * (offset * offset).sum(-1))

    def prepare(self, examples: Examples, rng: np.random.Generator, progress: Progress) -> None:
        """Centres by k-means, and their width and the ridge by cross-validation."""
        windows, settings = examples.windows, self.settings
        states = windows.rows @ self.projection.numpy().T
        tree = KDTree(centres := _centres(states, len(self.table), rng))
        nearest = tree.query(states)[1]
        if settings.form == "paper":  # its embedding has the one sharpness built in
            tables = [np.c_[centres, np.ones(len(centres))]]
        else:
            spacing = tree.query(centres, 3)[0][:, 1:].mean(axis=1).clip(1e-3)
            tables = [np.c_[centres, (width * spacing) ** -2] for width in _WIDTHS]
            self.assign(table=tables[0])
            self.assign(weights=self._weights(windows, nearest))
        weights = self.weights.numpy()[nearest]
        edges = np.linspace(0, len(windows), settings.folds + 1).astype(int)
        cuts = [slice(*edge) for edge in itertools.pairwise(edges)]
        folds, tried = [windows[cut] for cut in cuts], []
        for table in tables:
            self.assign(table=table)
            parts = [self.moments(windows[cut], weights[cut]) for cut in cuts]
            gram, moment = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
            for ridge in _RIDGES:
                penalised = gram + ridge * len(windows) * np.eye(len(moment))
                readouts = [np.linalg.solve(penalised - g, moment - m) for g, m in parts]
                tried.append((self._validate(folds, readouts), ridge, table))
        _, ridge, table = min(tried, key=lambda entry: entry[0])
        progress(f"{settings.folds}-fold cross-validation chose a ridge of {ridge:g} a sample.")
        self.assign(table=table, ridge=np.array(ridge), readout=np.zeros(len(self.readout)))

    def plan(self, examples: Examples, rng: np.random.Generator) -> tuple[DataLoader[Batch], int]:
        """One epoch, which ends at the minimum. Shuffled, its batches' losses can be compared."""
        batches = examples.in_order(rng.permutation(len(examples)), CHUNK)
        return batches, len(batches)

    def loss(self, batch: Batch) -> Tensor:
        """The weighted mean of the squared errors one sample ahead, in mV²."""
        (voltage, _, later), (features, weights) = batch, self._regressors(batch)
        misses = features @ self.readout - (later[:, 0] - voltage[:, -1])
        return (weights * misses.square()).mean()

    def on_train_batch_start(self, batch: Batch, *_: Any) -> None:
        (optimizer,) = self.trainer.optimizers
        if isinstance(optimizer, RecursiveLeastSquares):  # a subclass may bring another
            optimizer.observe(*self._regressors(batch))

    def configure_optimizers(self) -> RecursiveLeastSquares:
        trainer = self.trainer
        if trainer.gradient_clip_val or trainer.accumulate_grad_batches * trainer.world_size > 1:
            raise InputError(
                "The RBF solves for its readout exactly, from each batch's own gradient. Give a "
                "Trainer with one device, and no gradient_clip_val or accumulate_grad_batches."
            )
        samples = _PRIOR_SAMPLES * len(self.table)
        prior = samples * torch.linalg.inv(self.covariance) if self.trained else None
        return RecursiveLeastSquares(self.readout, self.ridge.item(), prior)

    @torch.no_grad()
    def _regressors(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each example's features, and its weight."""
        window = self.first_window(*batch[:2])
        offsets = (window @ self.projection.T)[:, None] - self.table[:, :-1]
        return self.features(window), self.weights[offsets.square().sum(-1).argmin(-1)]

    def _weights(self, windows: Windows, nearest: np.ndarray) -> Array:
        """For each centre, one over the deviation of the residuals around it.

        Residuals in spikes are far larger than between them. Unweighted, they would drown the
        slow rise that decides when the next spike comes.
        """
        weights = np.ones(len(self.table))
        counts = np.bincount(nearest, minlength=len(weights))
        for _ in range(2):
            gram, moment = self.moments(windows, weights[nearest])
            ridge = 1e-8 * len(windows) * np.eye(len(gram))
            self.assign(readout=np.linalg.solve(gram + ridge, moment))
            misses = np.nan_to_num(
                run_free(self, windows, 1) - windows.after, nan=self.span[1] - self.span[0]
            )
            overall = np.mean(misses**2)
            sums = np.bincount(nearest, misses**2, len(weights))
            variance = np.where(counts, sums / counts.clip(1), overall)
            weights = (variance + 1e-4 * overall + 1e-30) ** -0.5
            weights /= weights[nearest].mean()
        return weights

    def _validate(self, folds: list[Windows], readouts: list[Array]) -> float:
        """The sum of the logs of several errors, on folds that each readout has not seen.

        Over a whole fold, the squared error favours a forecast that never spikes, so spike
        intervals judge that horizon. The paper looks one sample ahead only.
        """
        errors, worst, settings = [], np.ptp(self.plausible), self.settings
        for fold, readout in zip(folds, readouts, strict=True):
            self.assign(readout=readout)
            part, row = fold[: _MOST_VALIDATED // len(folds)], []
            for horizon in (1,) if settings.form == "paper" else _HORIZONS:
                misses = np.nan_to_num(run_free(self, part, horizon) - part.after, nan=worst)
                row.append(misses @ misses)
            if settings.form != "paper":
                whole = compare([run_free(self, part)], [part.after], self.dt, settings.threshold)
                row.append(np.nan_to_num(whole.isi_distance, nan=2) ** 2 + 1e-2)
            errors.append(row)
        return float(np.log(np.sum(errors, axis=0) + 1e-300).sum())


def _centres(states: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means, from starts that are spread by k-means++, which finds the brief spikes too."""
    states = rng.permutation(states)[:_MOST_CLUSTERED]
    starts, squares = [], np.full(len(states), 1e30)
    for _ in range(count):
        starts.append(states[rng.choice(len(states), p=squares / squares.sum())])
        squares = np.minimum(squares, ((states - starts[-1]) ** 2).sum(axis=1) + 1e-30)
    with warnings.catch_warnings():  # a centre that loses its points stays where it is
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return kmeans2(states, np.array(starts), iter=15, minit="matrix")[0]
