"""A unit as JSON and as metrics. Both read only its snapshot and its counters."""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from connectors.metrics import Series
from monitor.alarms.events import as_json
from monitor.core.arrays import Floats
from monitor.core.samples import Samples
from monitor.core.times import SECOND, iso, to_nanoseconds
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
    """Return the latest samples, with what was expected of the tags that an alarm names.

    With `standing_out`, the tags furthest from what is expected fill the list up to that length,
    and all have their expected values.
    """
    snapshot.plant.require_tags(wanted, [])
    recent = snapshot.recent
    model, places = snapshot.expectation, {tag: j for j, tag in enumerate(recent.tags)}
    standing = [alarm for alarm in snapshot.alarms if alarm["active"]]
    upset: Json = {alarm["alarm"]: alarm["details"] for alarm in standing}.get("process", {})
    named = set(places) if standing_out else {tag for alarm in standing for tag in alarm["tags"]}
    known, implied = recent.values[:, : snapshot.modelled], None
    if model and named and len(recent):
        began = upset.get("onset") and to_nanoseconds(datetime.fromisoformat(upset["onset"]))
        onset = int(np.searchsorted(recent.times, began)) if began else None
        implied = model.values(known, upset.get("expected_from"), onset)
    if standing_out:
        ranked = dict.fromkeys([*wanted, *_by_departure(snapshot, implied), *recent.tags])
        wanted = list(ranked)[: max(standing_out, len(set(wanted)))]

    def trend(tag: str, j: int) -> Json:
        column = (
            implied[:, j] if implied is not None and tag in named and j < known.shape[1] else None
        )
        values = as_json(recent.values[:, j])
        return {**about(snapshot, tag), "values": values, **expected(snapshot, j, column)}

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


def expected(snapshot: Snapshot, column: int, values: Floats | None) -> Json:
    """Describe what is expected of a tag: `band` is how far it may depart from those values."""
    model = snapshot.expectation if column < snapshot.modelled else None
    usual, band = (model.usual(column), model.bands.get(column)) if model else (None, None)
    explained = values is not None and (usual or band)
    return {
        "usual": usual,
        "band": as_json(band),
        "expected": as_json(values) if explained else None,
    }


def _by_departure(snapshot: Snapshot, implied: Floats | None) -> list[str]:
    """Rank the tags by their last few samples' departure, as a share of what each is allowed."""
    if implied is None or not (model := snapshot.expectation):
        return []
    latest, sizes = snapshot.recent.values[-_LATELY:, : snapshot.modelled], {}
    means = np.ma.masked_invalid(np.stack([latest, latest - implied[-_LATELY:]])).mean(axis=1)
    for j, (value, departure) in enumerate(np.ma.filled(means, np.nan).T):
        shares = [abs(departure) / band] if (band := model.bands.get(j)) else []
        if (usual := model.usual(j)) and usual[1] > usual[0]:
            shares.append(abs(2 * value - sum(usual)) / (usual[1] - usual[0]))
        if known := [share for share in shares if not np.isnan(share)]:
            sizes[snapshot.recent.tags[j]] = max(known)
    return sorted(sizes, key=lambda tag: -sizes[tag])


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
    for stage, name, value, limit in snapshot.statistics:
        labels = {"stage": stage, "statistic": name}
        yield Series("statistic", "A process stage's latest statistic.", value, labels)
        yield Series("statistic_limit", "The limit of that statistic.", limit, labels)
    for stage, reading in snapshot.current(unit.slow):
        labels = {"stage": stage, "tag": reading.tag}
        yield Series(reading.name, reading.help, reading.value, labels)
