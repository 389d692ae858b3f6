"""The names of the solvers and their methods, apart from them so that a check needs no torch."""

from odesim.errors import check_choice

SOLVERS = ("auto", "compiled", "scan", "torchdiffeq")
METHODS = ("auto", "exact", "rosenbrock", "rk4", "euler")


def check_solver(solver: str, method: str, prefix: str = "") -> None:
    check_choice(f"{prefix}solver", solver, SOLVERS)
    check_choice(f"{prefix}method", method, METHODS)
