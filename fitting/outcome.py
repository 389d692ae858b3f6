"""How a fit ended, and the words for it."""

from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from odesim.fitting.search.levenberg import Descent, Levenberg, may_hold

Status = Literal["converged", "unchecked", "unfinished", "out_of_time", "met_nan", "stuck"]
STATUSES: tuple[Status, ...] = get_args(Status)
#: A minimum that this many independent starts have reached is confirmed.
CONFIRMED = 3
#: The least share of a sum of squares that matters: 0.1% of the error.
MATTERS = 0.002
#: Shares of the output's size: what no rig resolves, and what is no effect at all.
UNRESOLVED, _NO_EFFECT = 1e-4, 1e-5
_PROBES = 4  # along the foreseen step, each an eighth of the one before

_TROUBLES = {
    "unfinished": "was still improving when it stopped. Fit again from its values",
    "out_of_time": "ran out of time. Give it a larger budget_s",
    "met_nan": "met NaN, and stopped short of a minimum. Check its formulas over the input's "
    "range, give its parameters bounds, and use fit.method=auto",
    "stuck": "could not move: at the best point found, no parameter changes its output. Check "
    "the sign and the unit of its output, and that the input drives it",
}


class Effort(NamedTuple):
    """Of a search: its independent starts, those that reached the best minimum, and whether time
    cut it short."""

    starts: int = 0
    agreeing: int = 0
    was_cut: bool = False


def endings(optimizer: Levenberg, state: Descent, whole: Tensor | float) -> Tensor:
    """For the first start of each cell, its place in `STATUSES`.

    Args:
        whole: The sum of squares that an error as large as the output would give.
    """
    first = state.best(1)
    cost, (trial, gain) = first.cost, optimizer.foreseen(first)
    matters = MATTERS * cost + UNRESOLVED**2 * whole
    found, code = torch.zeros_like(first.stalls), STATUSES.index
    if may_hold(gain > matters):  # the quadratic model may be wrong, so look
        shares = 0.125 ** torch.arange(_PROBES, dtype=cost.dtype, device=cost.device)
        there = optimizer.begin(first.z + shares[:, None] * (trial - first.z)).cost
        found = found.masked_fill(there.amin(-1, keepdim=True) < cost - matters, code("unfinished"))
        found = found.masked_fill((gain > matters) & ~there[..., -2:-1].isfinite(), code("met_nan"))
    if first.z.shape[-1]:
        effect = first.gram.diagonal(dim1=-2, dim2=-1)[..., :-1].amax(-1)
        found = found.masked_fill(
            (effect <= _NO_EFFECT**2 * whole) & (cost > matters), code("stuck")
        )
    return found.masked_fill(~cost.isfinite(), code("met_nan"))[..., 0]


def trouble(name: str, status: str) -> str:
    """A sentence for a fit that nothing should rest on unmarked, and otherwise none."""
    return f"The fit of {name} {_TROUBLES[status]}." if status in _TROUBLES else ""


def agreement(starts: int, agreeing: int) -> str:
    """A sentence on how far independent starts confirm the fit."""
    if starts < CONFIRMED:
        return "It was not searched for from other starts, so a better fit may exist."
    if agreeing >= CONFIRMED:
        return f"{agreeing} of {starts} independent starts reached this fit."
    return (
        f"Only {agreeing} of {starts} independent starts reached this fit, so a better one may "
        "exist. To look further, raise fit.starts."
    )
