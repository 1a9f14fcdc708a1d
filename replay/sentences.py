"""The results of `fit`, `replay` and `tep` in sentences, for terminals and reports alike."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from monitor.core.errors import listing
from monitor.core.times import format_duration

Summary = Mapping[str, Any]

METHODS = {"pca_t2": "PCA T²", "pca_spe": "PCA SPE", "cpc": "CPC", "default": "Default"}
LITTLE = 0.5
"""The share of a replay that was judged, under which its silence says little."""


def counted(count: int, noun: str) -> str:
    """Put a number before a noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def local(time: str, zone: str) -> str:
    return datetime.fromisoformat(time).astimezone(ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S %Z")


def percent(value: float | None) -> str:
    """Write a percentage, never rounded to all or nothing.

    >>> percent(0), percent(0.003), percent(99.99), percent(None)
    ('0.0%', '<0.1%', '>99.9%', '-')
    """
    if value is None:
        return "-"
    return "<0.1%" if 0 < value < 0.05 else ">99.9%" if 99.95 <= value < 100 else f"{value:.1f}%"


def few(count: float) -> str:
    return f"{count:.2g}" if count < 10 else f"{count:,.0f}"


def learned(summary: Summary) -> Iterator[str]:
    tags, rows = counted(len(summary["tags"]), "tag"), counted(summary["rows"], "row")
    yield f"Learned {tags} from {rows}, for {listing(summary['stages'])}."
    if summary["not_running"]:
        yield f"The unit was stopped or settling in {summary['not_running']:,} of them."
    if modes := summary.get("modes"):
        yield f"Modes: {listing(f'{name} ({rows:,} rows)' for name, rows in modes.items())}."
    if periods := summary["left_out"]:
        rows = counted(sum(period["rows"] for period in periods), "row")
        yield f"Left out {rows} in {counted(len(periods), 'period')} that did not look normal."
    if names := dict.fromkeys(one["name"] for one in summary.get("known", ()) if one["rows"]):
        yield f"Learned {counted(len(names), 'known fault')}, apart from normal: {listing(names)}."
    if bases := summary.get("expected_from"):
        own = [tag for tag, basis in bases.items() if basis["own_past"]]
        if predicted := sum(bool(b["predictors"]) and not b["own_past"] for b in bases.values()):
            yield f"The other tags give the expected value of {counted(predicted, 'tag')}."
        if own:
            yield (
                f"They say little of {listing(own, 8)}, whose own recent past serves."
                if predicted
                else f"Each tag's own recent past serves for {listing(own, 8)}."
            )
    for mode, reference in summary.get("reference", {}).items():
        if reference["message"]:
            yield f"In mode {mode}: " * bool(mode) + reference["message"]


def expected_from(summary: Summary, tag: str) -> str:
    """Say in a phrase what a tag's expected value rests on; nothing if it has none."""
    if not (basis := summary.get("expected_from", {}).get(tag)):
        return ""
    parts = ["its own past"] * basis["own_past"] + basis["predictors"]
    return listing(parts, 4) if parts else "its mean"


def to_expect(summary: Summary) -> Iterator[str]:
    if not (expected := summary["expected"]):
        return
    text = f"Expect about {percent(100 * expected['false_alarm_rate'])} of normal samples to be "
    if expected["alarms_per_day"] is None:
        alarms = counted(expected["alarms"], "false alarm")
        yield f"{text}abnormal, and {alarms} in {expected['held_out_rows']:,} samples."
    else:
        yield (
            f"{text}abnormal, and {few(expected['alarms_per_day'])} false alarms a day "
            f"(up to {few(expected['alarms_per_day_at_most'])}, for all this history can tell)."
        )


def alarms_raised(summary: Summary) -> str:
    alarms, samples = summary["alarms"], counted(summary["samples"], "sample")
    total = sum(alarms.values())
    if len(alarms) > 1:
        kinds = listing(f"{count:,} {category}" for category, count in alarms.items())
        return f"{total:,} alarms in {samples}: {kinds}."
    what = counted(total, f"{next(iter(alarms))} alarm") if total else "No alarm"
    if not total and (share := summary.get("judged")) is not None and share < LITTLE:
        if not share:
            return f"None of the {samples} could be judged, so nothing is known of the plant."
        judged = percent(100 * share)
        return f"Only {judged} of the {samples} could be judged, and those raised no alarm."
    return f"{what} in {samples}."


def process_state(summary: Summary) -> Iterator[str]:
    unknown = summary["unknown"]
    if judged := summary["samples"] - unknown:
        share = percent(100 * summary["abnormal"] / judged)
        if not unknown:
            yield f"The process was abnormal in {share} of the samples."
        else:
            yield (
                f"The process was abnormal in {share} of the {judged:,} samples that were judged; "
                f"{unknown:,} had no verdict."
            )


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


def against_labels(summary: Summary) -> Iterator[str]:
    if not (scores := summary.get("scores")):
        return
    faults = scores["faults"]
    timed = summary["input"]["timed"]
    unit = "delay_seconds" if timed else "delay"
    delays = sorted(fault[unit] for fault in faults if fault["delay"] is not None)
    yield (
        f"Against the labels: detection {percent(scores['detection'])}, "
        f"false alarms {percent(scores['false_alarm'])}, F1 {scores['f1'] or 0:.2f}."
    )
    normal, faulty = scores["unjudged"]["normal"], scores["unjudged"]["faulty"]
    if normal or faulty:
        yield f"That leaves out {faulty:,} faulty and {normal:,} normal samples with no verdict."
    events = scores["events"]
    yield (
        f"Labelled events with an alarm: {events['caught']:,} of {events['labelled']:,}"
        + f", and {events['unjudged']:,} could not be judged" * bool(events["unjudged"])
        + f". Outside them there were {events['alarms_outside']:,} such alarms and updates."
    )
    text = f"Faults that raised the process alarm: {len(delays):,} of {len(faults):,}"
    if delays:
        usual = delays[len(delays) // 2]
        text += f", typically after {format_duration(usual) if timed else counted(usual, 'row')}"
    if covered := sum(fault["already_raised"] and fault["delay"] is None for fault in faults):
        text += f"; {covered:,} began under an alarm that stood already"
    text += f". False alarms raised: {scores['false_alarms_raised']:,}"
    per_day = scores["false_alarms_per_day"]
    yield f"{text}, or {few(per_day)} a day." if per_day else f"{text}."


def compared(result: Summary) -> Iterator[str]:
    cpc, default = result["methods"]["cpc"], result["methods"]["default"]
    yield (
        f"The defaults find {default['mean_detection']:.1f}% of the faulty samples, and flag "
        f"{default['false_alarm']:.1f}% of {result['normal_samples']:,} normal ones."
    )
    yield (
        f"CPC as published finds {cpc['mean_detection']:.1f}%, and flags {cpc['false_alarm']:.1f}%."
    )
    yield "The mean leaves out faults 3, 9 and 15, as the paper does."
