"""Which series of a file are read, where it holds several protocols or cells."""

from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, list_choices
from odesim.recording import SignalLabel


def chosen_series(
    source: Source, titles: list[str], settings: ReadSettings, alike: bool = False
) -> list[int]:
    """The places, from 0, of the series that `read.series` names, or else of all.

    Without that key, several series are a question, unless they are known to be `alike`: of one
    cell, and with the same channels.
    """
    offered = list_choices([(k, SignalLabel(title)) for k, title in enumerate(titles, start=1)])
    if max(settings.series, default=0) > len(titles):
        raise source.error(
            f"there is no series {max(settings.series)}. Set read.series to one of {offered}."
        )
    if len(titles) > 1 and not settings.series and not alike:
        source.ask(
            f"it holds {len(titles)} series: {offered}. Set read.series to one number, or to a "
            "list such as [1,2]."
        )
    return [number - 1 for number in settings.series] or list(range(len(titles)))
