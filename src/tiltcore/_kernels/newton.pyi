from enum import IntEnum

class Status(IntEnum):
    CONVERGED = 0
    INFEASIBLE = 1
    REDUNDANT = 2
    NOT_FINITE = 3
    NOT_CONVERGED = 4
