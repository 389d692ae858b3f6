"""The radial basis function forecaster: k-means centres, and a readout by ridge regression."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from torch import Tensor

from odesim.fitting.forecast.base import Forecaster, Progress
from odesim.fitting.forecast.compiled import run_free
from odesim.fitting.forecast.scoring import compare
from odesim.fitting.forecast.settings import ForecastSettings
from odesim.fitting.forecast.windows import Windows
from odesim.recording import Array

_RIDGES = 10.0 ** np.arange(-10, -2)  # for each sample
_WIDTHS = (2.5, 4.0, 6.0)  # in distances to the neighbouring centres
# In samples. The best fit of one step often runs away within a few more.
_HORIZONS = (1, 5)
_MOST_CLUSTERED, _MOST_VALIDATED = 20_000, 50_000


class RBF(Forecaster):
    """A row of the table is a centre, then the sharpness of its Gaussian."""

    kind = "rbf"

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        offset = state[..., None, :] - table[:, :-1]
        return torch.exp(-table[:, -1] * (offset * offset).sum(-1))

    def training_data(
        self,
        windows: Windows,
        settings: ForecastSettings,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Iterator[None]:
        states = windows.rows @ self.projection.numpy().T
        tree = KDTree(centres := _centres(states, settings.units, rng))
        if settings.form == "paper":  # its embedding has the one sharpness built in
            tables, weights = [np.c_[centres, np.ones(len(centres))]], np.ones(len(windows))
        else:
            spacing = tree.query(centres, 3)[0][:, 1:].mean(axis=1).clip(1e-3)
            tables = [np.c_[centres, (width * spacing) ** -2] for width in _WIDTHS]
            self.assign(table=tables[0])
            weights = self._weights(windows, tree.query(states)[1])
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
                error = self._validate(folds, readouts, settings)
                tried.append((error, ridge, table, np.linalg.solve(penalised, moment)))
            yield
        _, ridge, table, readout = min(tried, key=lambda entry: entry[0])
        progress(f"{settings.folds}-fold cross-validation chose a ridge of {ridge:g} a sample.")
        self.assign(table=table, readout=readout)
        self.set_covariance(windows)

    def _weights(self, windows: Windows, nearest: np.ndarray) -> Array:
        """One over the residual's deviation around each sample's nearest centre.

        Residuals in spikes are far larger than between them. Unweighted, they would drown the
        slow rise that decides when the next spike comes.
        """
        weights = np.ones(len(windows))
        for _ in range(2):
            gram, moment = self.moments(windows, weights)
            ridge = 1e-8 * len(windows) * np.eye(len(gram))
            self.assign(readout=np.linalg.solve(gram + ridge, moment))
            misses = np.nan_to_num(
                run_free(self, windows, 1) - windows.after, nan=self.span[1] - self.span[0]
            )
            variance = np.bincount(nearest, misses**2)[nearest] / np.bincount(nearest)[nearest]
            weights = (variance + 1e-4 * variance.mean() + 1e-30) ** -0.5
            weights /= weights.mean()
        return weights

    def _validate(
        self, folds: list[Windows], readouts: list[Array], settings: ForecastSettings
    ) -> float:
        """The sum of the logs of several errors, on folds that each readout has not seen.

        Over a whole fold, the squared error favours a forecast that never spikes, so spike
        intervals judge that horizon. The paper looks one sample ahead only.
        """
        errors, worst = [], np.ptp(self.plausible)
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
