"""The figure that most pages repeat: a stimulus, predictions over data, and residuals."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from odesim.recording import Array, Recording, SignalLabel, Stimulus
from odesim.scripts.report import plots
from odesim.scripts.report.blocks import titled


class TracePlot:
    """Draws one recording after another on the same axes, since making axes is the slow part.

    `names` are all the models of the page, so that each keeps its colour.
    """

    def __init__(self, names: list[str], buckets: int = 500) -> None:
        self.names = names
        self.buckets = buckets
        with plots.style():
            self.figure = Canvas(figsize=(plots.HALF, 3.9))
            labels = ["data", *names]
            top = 0.92 - 0.045 * min(len(names) // plots.legend_columns(self.figure, labels), 4)
            grid = {"left": 0.135, "right": 0.965, "bottom": 0.105, "top": top, "hspace": 0.16}
            self.axes = self.figure.subplots(
                3, sharex=True, height_ratios=(1, 3.6, 1.6), gridspec_kw=grid
            )
            for axes, ticks in zip(self.axes, (2, 5, 3), strict=True):
                axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
                axes.yaxis.set_label_coords(-0.115, 0.5)
            for axes in self.axes[:2]:
                axes.xaxis.set_visible(False)
                axes.spines["bottom"].set_visible(False)
            self.axes[2].set_xlabel("Time (ms)")
            shades = [plots.DATA, *map(plots.colour, range(len(names)))]
            handles = [self.axes[1].plot([], color=shade)[0] for shade in shades]
            plots.legend(self.figure, handles, labels, loc="upper right")

    def draw(
        self,
        recording: Recording,
        predictions: Mapping[str, Array],
        bands: Mapping[str, Array] | None = None,
    ) -> str:
        """The picture of one recording. `bands` are half-widths about the predictions."""
        light, output, residual = self.axes
        time, counted = recording.stimulus.time, recording.counted
        with plots.style(), np.errstate(all="ignore"):
            for axes in self.axes:
                for artist in [*axes.lines, *axes.collections]:
                    artist.remove()
            draw_stimulus(light, recording.stimulus, self.buckets)
            self._line(output, time, recording.output, plots.DATA, 1.6)
            low, high = _span(recording.output[counted])
            reach, widest = high - low, 0.0
            shown = [low, high]
            errors = {name: recording.residual(trace) for name, trace in predictions.items()}
            for name, trace in predictions.items():
                shade = plots.colour(self.names.index(name))
                self._line(output, time, trace, shade, 0.9)
                if bands and name in bands:
                    draw_band(output, time, trace, bands[name], shade)
                gap = np.where(counted, recording.output - trace, np.nan)
                # The smallest residual goes on top, where the others cannot hide it.
                size = np.abs(_span(errors[name])).max()
                self._line(residual, time, gap, shade, 0.6, order=2 + 1 / (1 + size / reach))
                shown += _span(trace)
                widest = max(widest, size)
            # A wild prediction leaves the frame, and does not flatten the data.
            low, high = max(min(shown), low - reach / 2), min(max(shown), high + reach / 2)
            output.set_ylim(low - 0.04 * reach, high + 0.04 * reach)
            widest = 1.1 * max(min(widest, 2 * reach), 1e-12 * reach)
            residual.set_ylim(-widest, widest)
            residual.axhline(0, color=plots.INK, linewidth=0.4, zorder=1)
            output.set_ylabel(axis_title(recording.channel))
            residual.set_ylabel("Residual")
            if not counted.all():
                at = plots.thin_steps(counted.astype(float), self.buckets)
                edges, hidden = np.append(time[at], time[-1]), ~np.append(counted[at], counted[-1])
                place = output.get_xaxis_transform()
                output.fill_between(edges, 0, hidden, step="post", transform=place, fc="#eef0f3")
            return plots.picture(self.figure)

    def _line(
        self, axes: Axes, time: Array, values: Array, shade: str, width: float, order: float = 2
    ) -> None:
        at = plots.thin(values, self.buckets)
        finite = np.clip(values[at], -1e100, 1e100)
        axes.plot(time[at], finite, color=shade, lw=width, zorder=order, scalex=False, scaley=False)


def draw_stimulus(axes: Axes, stimulus: Stimulus, buckets: int = 500) -> None:
    at = plots.thin_steps(stimulus.input, buckets)
    time = stimulus.start + stimulus.dt * np.append(at, len(stimulus))
    level = np.append(stimulus.input[at], stimulus.input[-1])
    low, high = _span(level)
    axes.fill_between(time, level.min(), level, step="post", color=plots.LIGHT, lw=0.5)
    axes.set_xlim(time[0], time[-1])
    axes.set_ylim(low - 0.04 * (high - low), high + 0.08 * (high - low))
    axes.set_ylabel(axis_title(stimulus.channel, 14))


def draw_band(axes: Axes, time: Array, trace: Array, half_width: Array, shade: str) -> None:
    """It leaves the limits alone, so that a wide band cannot flatten the traces."""
    at = plots.thin(trace, 200)
    reach = 10 * np.ptp(_span(trace))
    half = np.nan_to_num(half_width[at], nan=reach).clip(max=reach)
    middle = np.nan_to_num(trace[at]).clip(-1e100, 1e100)
    outline = np.c_[np.r_[time[at], time[at][::-1]], np.r_[middle - half, (middle + half)[::-1]]]
    band = PolyCollection([outline], facecolors=shade, alpha=0.2, linewidths=0, zorder=1.5)
    axes.add_collection(band, autolim=False)


def axis_title(channel: SignalLabel, length: int = 28) -> str:
    return titled(plots.shortened(channel.name, length), plots.shortened(channel.unit, length))


def _span(values: Array) -> tuple[float, float]:
    """The range of the finite values, never empty."""
    finite = values[np.abs(values) < 1e100]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    margin = 0 if high - low > 1e-12 * abs(high) else (abs(high) or 1e-12) / 2
    return low - margin, high + margin
