"""The states of `adaptive_newton` in a checkpoint of format version 1, by today's names."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...blocks.adaptive.terms import FREE
from .retuning import Parts


def scheme_prefixes(blocks: dict[str, Any]) -> list[str]:
    """Return what comes before the names of the scheme's blocks: "" or a subsystem, for each time that it occurs."""
    return [name.removesuffix("memory") for name, block in blocks.items() if block["type"] == "Forgetting"]


def named_states(states: dict[str, Any], prefix: str, n: int, m: int, fit_size: int) -> dict[str, Parts]:
    """Return the parts of each block's flat state. `fit_size` is the number of coefficients in today's fit.

    The batch in hand, the pace and the random numbers start afresh. So does every part that is new.
    """
    each, square, p = m + 1, n * n, 4 + n * (n + 3) // 2
    layouts: dict[str, dict[str, int]] = {
        "lag": {"samples": 1, "point": n, "blur": square, "transient": 1},
        "guard": _sized(each, "previous earlier last mean usual")
        | _sized(1, "heard age doubted rested retreated")
        | {"applied": n},
        "haven": _sized(1, "begun cost safe top bottom slump") | {"point": n},
        "fit": _sized(n, "unit origin")
        | _sized(1, "age calm cost change")
        | {"w": p * each, "D": p, "U": p * p},
        "doubt": {"weight": 1, "power": each, "spread": square, "prices": m},
        "misfit": _sized(each, "noise recent values") | {"repeats": 1},
        "memory": {"shares": 4, "batches": 2, "looseness": 1, "spread": square, "scatter": each, "total": 1},
        "curvature": {"M": square},
        "limits": _sized(n, "good bad edge normal") | _sized(1, "was_good standoff creep receded"),
        "step": _sized(n, "centre anchor first pull") | {"prices": each},
        "report": _sized(n, "theta_hat uncertainty")
        | {"hessian": square, "noise": 1, "status": 1, "rejected": 1, "prices": m, "score": 1, "travel": n},
        "probe": {"B": square},
        "walk": {"target": n},
        "batch": {},
        "pace": {},
    }
    named = {}
    for name, sizes in layouts.items():
        *parts, rest = np.split(
            np.array(states[prefix + name], dtype=float), np.cumsum([*sizes.values()], dtype=int)
        )
        named[name] = dict(zip(sizes, parts, strict=True))
        if name == "lag":
            named[name] |= {"phase": rest[:1], "knots": rest[1:]}
    lag, memory = named["lag"], named["memory"]
    lag |= {"means": np.tile(lag["point"], 2), "blurs": np.tile(lag["blur"], 2)}
    memory |= {
        "shares": memory["shares"][2:],
        "batches": memory["batches"][1:],
        "power": memory["total"] ** 2,
    }
    named["misfit"]["raw"] = named["misfit"]["noise"]
    named["report"]["verdict"] = named["report"]["status"] % 3
    if fit_size > p:
        named["fit"] |= _with_transients(named["fit"], p, fit_size)
    size = max(fit_size, p)
    named["fit"]["U"] = named["fit"]["U"].reshape(size, size)[np.triu_indices(size)]
    return {prefix + name: parts for name, parts in named.items()}


def _with_transients(fit: Parts, old: int, new: int) -> Parts:
    """Put coefficients of which nothing is known in the place of the carry, which was the last."""
    w, D, U = np.zeros((new, len(fit["w"]) // old)), np.r_[np.full(new - 1, FREE**3), 0.0], np.eye(new)
    kept = slice(old - 1)
    w[kept], D[kept] = fit["w"].reshape(old, -1)[kept], fit["D"][kept]
    U[kept, kept] = fit["U"].reshape(old, old)[kept, kept]
    return {"w": w.ravel(), "D": D, "U": U.ravel()}


def _sized(size: int, names: str) -> dict[str, int]:
    return dict.fromkeys(names.split(), size)
