"""A unit as JSON and as metrics. Both read only its snapshot and its counters."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from connectors.metrics import Series
from monitor.alarms.events import as_json
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso
from plantwatch.service.judging.snapshot import Snapshot
from plantwatch.service.units.unit import Unit

STATES = ("waiting", "learning", "watching", "stopped", "settling", "silent", "failed")
_LATELY = 10  # samples

Json = dict[str, Any]


def sounding(alarm: Json) -> bool:
    """Whether an alarm stands, and is not held back."""
    return alarm["state"] in ("new", "acknowledged")


def status(unit: Unit) -> Json:
    snapshot, sources, now = unit.worker.snapshot, unit.sources.values(), time.time_ns()
    plant, stale = snapshot.plant, snapshot.stale(now)
    active = [alarm for alarm in snapshot.alarms if sounding(alarm)]
    priorities = {alarm["priority"] for alarm in active}
    return {
        "unit": unit.name,
        "description": plant.description,
        "state": unit.state,
        "mode": snapshot.mode or None,
        "ready": not unit.problem,
        "problem": unit.problem or None,
        "reload_problem": unit.reload_problem or None,
        "unapplied": snapshot.unapplied or None,
        "connected": all(source.connected for source in sources) if sources else None,
        "learning": snapshot.learning,
        "samples": snapshot.samples,
        "sample_period": snapshot.period,
        "tags": len(snapshot.recent.tags),
        "timezone": plant.timezone,
        "max_shelve": plant.alarms.max_shelve,
        "last_sample": None if snapshot.last_time is None else iso(snapshot.last_time),
        "seconds_since_sample": snapshot.heard and max(0, now - snapshot.heard) / SECOND,
        "stale": stale,
        "backlog": unit.worker.backlog,
        "score": None if stale else as_json(next(iter(snapshot.scores.values[-1:, 0]), None)),
        "alarms": len(active),
        "unacknowledged": sum(a["state"] in ("new", "returned") for a in snapshot.alarms),
        "priority": next((p for p in ("high", "medium", "low") if p in priorities), None),
        "stages": list(snapshot.stages),
        "balances": len(plant.balances),
        "model": snapshot.version and snapshot.version.model,
        "model_version": snapshot.version and snapshot.version.version,
        **snapshot.held_back,
    }


def failed_status(name: str, error: Exception) -> Json:
    return {"unit": name, "state": "failed", "ready": False, "problem": str(error)}


def tags(unit: Unit) -> list[Json]:
    snapshot = unit.worker.snapshot
    stale = snapshot.stale(time.time_ns())
    readings: dict[str, Json] = {name: {} for name in snapshot.plant.tags}
    for _, reading in () if stale else snapshot.current(unit.slow):
        readings.get(reading.tag, {})[reading.name] = as_json(reading.value)
    return [
        {
            **about(snapshot, name),
            "measured": tag.is_input,
            "value": None if stale else snapshot.values.get(name),
            "readings": readings[name],
        }
        for name, tag in snapshot.plant.tags.items()
    ]


def instruments(unit: Unit) -> list[Json]:
    """Return the instruments in the order to inspect them."""
    snapshot = unit.worker.snapshot
    found = snapshot.stages.get("bayes", {}).get("instruments", [])
    return [{**about(snapshot, entry["tag"]), **entry} for entry in found]


def trends(snapshot: Snapshot, wanted: Sequence[str], standing_out: int = 0) -> Json:
    """Return the latest samples, with what was expected of them.

    With `standing_out`, the tags furthest from what is expected fill the list up to that length.
    """
    snapshot.plant.require_tags(wanted, [])
    recent = snapshot.recent
    places = {tag: j for j, tag in enumerate(recent.tags)}
    if standing_out:
        ranked = dict.fromkeys([*wanted, *_by_departure(snapshot), *recent.tags])
        wanted = list(ranked)[: max(standing_out, len(set(wanted)))]

    def trend(tag: str, j: int) -> Json:
        values = {"values": as_json(recent.values[:, j])}
        return about(snapshot, tag) | values | expected(snapshot, j, snapshot.expectations)

    return {
        "unit": snapshot.plant.name,
        "times": _times(recent),
        "tags": [trend(tag, places[tag]) for tag in wanted or recent.tags if tag in places],
        "score": {
            "times": _times(snapshot.scores),
            "values": as_json(snapshot.scores.values[:, 0]),
            "limit": 1.0,
        },
    }


def expected(snapshot: Snapshot, column: int, expectations: Floats) -> Json:
    """Describe what was expected of a tag. `bands` says how far from that a reading may be."""
    found: Json = {"usual": as_json(snapshot.usual.get(column)), "band": None, "expected": None}
    if column >= snapshot.modelled or np.isnan(expectations[:, column]).all():
        return found | {"bands": None}
    values, bands = expectations[:, column], expectations[:, snapshot.modelled + column]
    latest = float(bands[~np.isnan(bands)][-1])
    return found | {"expected": as_json(values), "bands": as_json(bands), "band": latest}


def _by_departure(snapshot: Snapshot) -> list[str]:
    """Rank the tags by their last few samples' departure, as a share of their bands."""
    implied, bands = np.hsplit(snapshot.expectations[-_LATELY:], 2)
    with np.errstate(all="ignore"):
        shares = (snapshot.recent.values[-_LATELY:, : snapshot.modelled] - implied) / bands
    sizes = np.ma.filled(np.ma.abs(np.ma.masked_invalid(shares).mean(axis=0)), -1.0)
    order = np.argsort(-sizes, kind="stable") if len(shares) else ()
    return [snapshot.recent.tags[j] for j in order if sizes[j] >= 0]


def _times(samples: Samples) -> list[str]:
    return [iso(moment) for moment in samples.times]


def about(snapshot: Snapshot, name: str) -> Json:
    tag = snapshot.plant.tags[name]
    return {
        "unit": snapshot.plant.name,
        "tag": name,
        "description": tag.description,
        "engineering_unit": tag.unit,
        "out_of_service": name in snapshot.held_back["out_of_service"],
    }


def health_series(state: str, *, ready: bool) -> Iterator[Series]:
    yield Series("unit_ready", "1 if the unit is connected, and can store and judge.", ready)
    for name in STATES:
        yield Series("unit_state", "1 for the unit's state.", name == state, {"state": name})


def series(unit: Unit) -> Iterator[Series]:
    snapshot = unit.worker.snapshot
    yield from health_series(unit.state, ready=not unit.problem)
    yield from snapshot.counters
    yield from _service_series(unit)
    yield from _alarm_series(snapshot)
    if snapshot.last_time is not None and snapshot.heard is not None:
        text = "The time that the last sample bears."
        yield Series("last_sample_timestamp_seconds", text, snapshot.last_time / SECOND)
        text = "When the last sample arrived."
        yield Series("last_arrival_timestamp_seconds", text, snapshot.heard / SECOND)
    if version := snapshot.version:
        text = "The version of the model in force, with the id by which events name it."
        yield Series("model_version", text, version.version, {"model": version.model})
    if learning := snapshot.learning:
        text = "The share gathered of the samples to learn a model from."
        yield Series("learning_ratio", text, learning["samples"] / learning["wanted"])
    if not snapshot.stale(time.time_ns()):
        yield from _value_series(unit, snapshot)


def _service_series(unit: Unit) -> Iterator[Series]:
    store, worker = unit.store, unit.worker
    yield Series("backlog_messages", "Messages that wait to be judged.", worker.backlog)
    yield Series("lag_seconds", "How far judging is behind the messages' arrival.", worker.lag)
    yield Series("store_bytes", "The part of the unit's store that is in use.", store.size)
    yield Series("store_limit_bytes", "The size at which the store takes no more.", store.limit)
    text = "1 if the last reload was refused, and the old settings are kept."
    yield Series("reload_failed", text, bool(unit.reload_problem))
    for stage, failures in list(unit.slow_failures.items()):
        text = "Pieces of a stage's slow work that failed, since the start."
        yield Series("slow_work_failures_total", text, failures, {"stage": stage})
    if server := unit.sources.get("opcua"):
        yield Series("opcua_connected", "1 if connected and subscribed.", server.connected)
        yield Series("opcua_connections_total", "Connections made.", server.connections)
    if poster := unit.poster:
        yield Series("webhook_waiting_events", "Events that are yet to be taken.", poster.waiting)
        yield Series("webhook_failures_total", "Posts that were not taken.", poster.failures)
        text = "Events that the webhook kept refusing, while it took later ones."
        yield Series("webhook_refused_events_total", text, poster.passed_over)
    if link := unit.link:
        yield Series("broker_connected", "1 if connected and subscribed.", bool(link.client))
        yield Series("broker_connections_total", "Connections made.", link.connections)
        text = "Messages that the broker sent again, and that were passed over."
        yield Series("redelivered_messages_total", text, unit.intake.redelivered)
        waiting = max(0, store.last_event - store.facts["published"])
        yield Series("outbox_events", "Events that the broker has not confirmed yet.", waiting)
        text = "Messages with values or statistics that could not be published."
        yield Series("unsent_messages_total", text, unit.unsent)


def _alarm_series(snapshot: Snapshot) -> Iterator[Series]:
    active = "1 while an alarm stands and is not shelved, out of service or held back in a flood."
    if not any(alarm["alarm"] == "process" for alarm in snapshot.alarms):
        priority = snapshot.plant.alarms.priorities.process
        labels = {"alarm": "process", "category": "process", "priority": priority}
        yield Series("alarm_active", active, 0, labels)
    for alarm in snapshot.alarms:
        labels = {key: alarm[key] for key in ("alarm", "category", "priority")}
        labels["tag"] = next(iter(alarm["tags"]), "")
        yield Series("alarm_active", active, sounding(alarm), labels)
        labels = {key: alarm[key] for key in ("alarm", "state", "message")}
        yield Series("alarm_info", "Each current alarm's state and message.", 1, labels)
    for reason, names in snapshot.held_back.items():
        text = "Alarms and tags that are shelved or out of service."
        yield Series("suppressions", text, len(names), {"reason": reason})


def _value_series(unit: Unit, snapshot: Snapshot) -> Iterator[Series]:
    missing = len(snapshot.recent.tags) - len(snapshot.values)
    yield Series("missing_tags", "Tags that have no current value.", missing)
    for tag, value in snapshot.values.items():
        yield Series("tag_value", "A tag's latest value, in its own unit.", value, {"tag": tag})
    latest, width = snapshot.expectations[-1:].ravel().tolist(), snapshot.modelled
    for tag, value, band in zip(snapshot.running.inputs, latest, latest[width:], strict=False):
        if tag in snapshot.values:
            text = "What a tag is expected to read, in its own unit."
            yield Series("tag_expected", text, value, {"tag": tag})
            text = "How far from its expected value a tag may normally read."
            yield Series("tag_band", text, band, {"tag": tag})
    for stage, name, value, limit in snapshot.statistics:
        labels = {"stage": stage, "statistic": name}
        yield Series("statistic", "A process stage's latest statistic.", value, labels)
        yield Series("statistic_limit", "The limit of that statistic.", limit, labels)
    for stage, reading in snapshot.current(unit.slow):
        labels = {"stage": stage, "tag": reading.tag}
        yield Series(reading.name, reading.help, reading.value, labels)
