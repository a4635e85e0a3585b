"""Explains clusters of flags by a fault in the model, each backed by a refit of a mended copy."""

from dataclasses import replace

from ..findings import Finding
from .conventions import convention_hypotheses
from .net_estimate import NetEstimate
from .taps_and_switches import branch_hypotheses

__all__ = ["NetEstimate", "explain"]

MOST_FINDINGS = 3


def explain(current: NetEstimate) -> list[tuple[Finding, list[int]]]:
    """Each model finding, with the positions in net.measurement of the flags that it explains."""
    explained = []
    for _ in range(MOST_FINDINGS):
        for source in (convention_hypotheses, branch_hypotheses):
            better = [
                item for item in source(current) if item.current.cost + item.price < current.cost
            ]
            if better:
                break
        else:
            break
        finding, mended, _ = min(better, key=lambda item: item.current.cost + item.price)
        before, after = current.conflicts, mended.conflicts
        proof = (
            f" A refit with that leaves {len(after)} bad readings in place of {len(before)}, and "
            f"lowers the cost from {current.cost:.0f} to {mended.cost:.0f}."
            if current.succeeded
            else f" A refit with that succeeds, with {len(after)} bad readings."
        )
        explained.append(
            (replace(finding, message=finding.message + proof), sorted(before - after))
        )
        current = mended
    return explained
