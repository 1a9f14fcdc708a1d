"""How much of a replay the balances were tested in, in words."""

from collections.abc import Iterator

from monitor.core.errors import listing
from replay.sentences import Summary, counted, percent


def tested_share(summary: Summary) -> Iterator[str]:
    """Say in how many periods the balances were tested, and why not in the others."""
    found = summary["stages"].get("bayes") or summary["stages"].get("reconcile")
    if not found:
        return
    if not found["periods"]:
        yield "The balances were never tested: no period was complete."
        return
    words = {"unsteady": "in transit", "shut": "shut", "no_readings": "with no readings"}
    why = listing(f"{n:,} {words.get(reason, reason)}" for reason, n in found["skipped"].items())
    share, periods = percent(100 * found["tested"]), counted(found["periods"], "period")
    yield f"The balances were tested in {share} of {periods}" + (f" ({why})." if why else ".")
    shares = found["tested_by_balance"]
    if less := [name for name, own in shares.items() if own < 0.9 * found["tested"]]:
        shown = listing(f"{name} ({percent(100 * shares[name])})" for name in less)
        yield f"Tested less often: {shown}."
