"""Settings of the process alarm that a unit cannot use, and what a newer model would add."""

from collections.abc import Iterator

from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.plant import Plant
from monitor.plant.tags import ALARM_KEYS
from monitor.stages.process import EXPECTED

_OF_THE_UNIT = ("false_alarm_rate", "limit_margin", "adaptation")
_OF_THE_ALARMS = ("on_delay", "off_delay")

OLD_MODEL = (
    "This model is from an earlier release, so its expected values are straight lines. A refit "
    "would add curves, lags and stops, and limits that find smaller and slower faults."
)


def unused_settings(plant: Plant, learned: Tree) -> Iterator[str]:
    """Yield a warning that names the settings which have no effect with what was learned."""
    modelled = {plant.inputs[j] for j in learned.get(EXPECTED, {}).get("columns", ())}
    keys = [
        f"tags.{name}.{key}"
        for name, tag in plant.tags.items()
        if name not in modelled
        for key in ALARM_KEYS
        if getattr(tag, key) is not None
    ]
    if not learned.get("modes"):
        keys += [key for key in _OF_THE_UNIT if key in plant.model_fields_set]
        given = () if "soft_sensor" in learned["stages"] else plant.alarms.model_fields_set
        keys += [f"alarms.{key}" for key in _OF_THE_ALARMS if key in given]
        why = "this unit has no process stage"
    elif EXPECTED in learned:
        why = "those tags were constant or mostly missing in the history"
    else:
        return
    if keys:
        yield f"These settings have no effect, as {why}: {listing(keys, 8)}."


def is_outdated(learned: Tree) -> bool:
    """Whether a model's expected values are derived from one of format 1 or 2."""
    return EXPECTED not in learned or learned[EXPECTED]["derived"]
