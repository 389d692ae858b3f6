"""What a loop's settings must be. Nothing here imports torch, so a task can check them at once."""

from collections.abc import Sequence

from odesim.errors import InputError, check_choice, check_number


def check_names(candidates: Sequence[str]) -> None:
    if len(candidates) < 2:
        raise InputError("There is nothing to tell apart. Give at least two candidates.")
    # Names become file names, which some systems compare without regard to case.
    folded = [name.casefold() for name in candidates]
    for name in candidates:
        if folded.count(name.casefold()) > 1:
            raise InputError(f'Two candidates are named "{name}". Give each its own name.')


def check_course(max_rounds: int, min_rounds: int, first: str, budget_s: float | None) -> None:
    """The arguments of `Discrimination` that say how it begins, and how long it takes."""
    check_number("max_rounds", max_rounds, at_least=1, whole=True)
    check_number("min_rounds", min_rounds, at_least=1, at_most=max_rounds, whole=True)
    check_choice("first stimulus", first, ("random", "box"))
    if budget_s is not None:
        check_number("budget_s", budget_s, above=0)
