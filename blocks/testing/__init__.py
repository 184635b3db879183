"""Unit tests for anything with ports: a block of ours or of bdsim's, a subsystem, a `series`, or a scheme.

Inputs are given in port order, or by port name as keywords. A block with one output gives that output, and a
block with several gives a tuple. Runs over time are made by the simulator, so this package lies above `diagrams`.
"""

from ..core.contract import ContractError
from .assertions import assert_alike, assert_matches
from .points import check_contract, derivative, evaluate, guard, jump, update
from .responses import drive, frequency_response, period_mean, record

__all__ = [
    "ContractError",
    "assert_alike",
    "assert_matches",
    "check_contract",
    "derivative",
    "drive",
    "evaluate",
    "frequency_response",
    "guard",
    "jump",
    "period_mean",
    "record",
    "update",
]
