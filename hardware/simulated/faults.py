"""The faults that a rehearsal can have."""

from odesim.errors import check_choice, check_number

#: With DAQmx's code for each.
CARD_FAULTS = {
    "timeout": -200284,
    "overrun": -200279,
    "wait": -200560,
    "range": -200561,
    "busy": -50103,
    "route": -89125,
}
CELL_FAULTS = ("lost_cell", "noise", "clipping", "rundown")


def check_fault(fault: str | None, sweep: int) -> None:
    if fault is not None:
        check_choice("hardware.fault", fault, (*CARD_FAULTS, *CELL_FAULTS))
    check_number("hardware.fault_sweep", sweep, at_least=1, whole=True)
