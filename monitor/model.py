"""A model: what was learned from normal operation, with the settings it was learned under."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from monitor.core.errors import InputError, SettingError, listing
from monitor.core.stored import Tree, digest, pack, unpack
from monitor.plant import Plant
from monitor.renaming import is_same_setting, renamed_data, renamed_settings, renames
from monitor.stages.base import Stage
from monitor.stages.process import SIMILARITY
from monitor.stages.registry import is_process_stage, make_stages
from monitor.stages.totalisers import as_fitted

KNOWN = "known"
_REFIT = "Run `plantwatch fit` again with this plant file."


@dataclass(frozen=True)
class Model:
    """The result of `fit`."""

    plant: Plant
    learned: Tree
    """Under "stages" what each stage learned, and under "modes" each mode's process stages.
    Under "expected" is what gives each tag its expected value, in all modes.

    Under "known" are any examples of faults, on which no stage's state depends.
    """
    fingerprints: Tree
    """For each stage, the settings that its fit depended on."""
    summary: Tree
    """What `fit` found, as JSON."""

    def to_bytes(self) -> bytes:
        plant = {key: value for key, value in self.plant.table().items() if key != "model"}
        parts = {"learned": self.learned, "fingerprints": self.fingerprints}
        return pack({"kind": "model", "plant": plant, "summary": self.summary, **parts})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        tree = unpack(data)
        if tree.get("kind") != "model":
            raise InputError("It is not a model.")
        plant = Plant.parse(tree["plant"])
        return cls(plant, tree["learned"], tree["fingerprints"], tree["summary"])

    @cached_property
    def digest(self) -> str:
        normal = {key: part for key, part in self.learned.items() if key != KNOWN}
        return digest(normal)

    def renamed(self, plant: Plant) -> "Model":
        """Return this model, with the new names of the tags that the plant has renamed."""
        if not (names := renames(self.plant.tags, plant)):
            return self
        stages = {name: renamed_data(own, names) for name, own in self.learned["stages"].items()}
        model = Model(
            Plant.parse(renamed_settings(self.plant.table(), names)),
            self.learned | {"stages": stages},
            renamed_settings(self.fingerprints, names),
            renamed_data(self.summary, names),
        )
        vars(model)["digest"] = self.digest  # so that the state which rests on it still holds
        return model

    def stages(self, plant: Plant) -> dict[str, Stage[Any]]:
        """Return the plant's stages, less a default that came after this model was fitted."""
        stages = make_stages(plant)
        if plant.stages is None and SIMILARITY not in self.fingerprints:
            del stages[SIMILARITY]
        return stages

    def settle(self, plant: Plant | None) -> Plant:
        """Return the settings to run with: the plant's if they suit this model, else an error."""
        if plant is None:
            return self.plant
        if (model := self.renamed(plant)) is not self:
            return model.settle(plant)
        fitted = self.plant
        plant = plant.completed(fitted.inputs, fitted.sample_period)
        if plant.inputs != fitted.inputs:
            plant = self._in_fitted_order(plant)
        plant = as_fitted(plant, fitted)
        stages = self.stages(plant)
        for name, stage in stages.items():
            if name not in self.fingerprints and stage.needs_model:
                raise SettingError(["stages", name], f"The model has no such stage. {_REFIT}")
            _compare(["stages", name], self.fingerprints.get(name, {}), stage.fingerprint())
        if any(is_process_stage(name, stage) for name, stage in stages.items()):
            _compare([], _shared_settings(fitted), _shared_settings(plant))
            for name in plant.inputs:
                _compare(["tags", name], {"watch": fitted.tags[name].watch}, dict(plant.tags[name]))
        return plant

    def _in_fitted_order(self, plant: Plant) -> Plant:
        fitted, given = self.plant.inputs, plant.inputs
        differences = [
            f"only the {owner} has {listing(extra)}"
            for owner, ours, theirs in (("model", fitted, given), ("plant file", given, fitted))
            if (extra := [tag for tag in ours if tag not in theirs])
        ]
        if differences:
            problem = f"They differ from the model's: {', and '.join(differences)}. {_REFIT}"
            raise SettingError(["tags"], problem)
        tags = plant.table()["tags"]
        return plant.changed(tags={name: tags[name] for name in (*fitted, *tags)})


def _shared_settings(plant: Plant) -> Tree:
    period = {"sample_period": plant.sample_period} if plant.sample_period else {}
    window = plant.adaptation.window if plant.adaptation else None
    keys = ("false_alarm_rate", "robust", "when", "mode", "settle")
    return {**{key: getattr(plant, key) for key in keys}, **period, "adaptation": window}


def _compare(at: list[str], fitted: Tree, given: Tree) -> None:
    """Keys that the model lacks came with a later release, whose defaults change nothing."""
    for key, value in fitted.items():
        if not is_same_setting(key, given.get(key, value), value):
            raise SettingError(
                [*at, key],
                f"It is {given[key]!r}, but the model was fitted with {value!r}. {_REFIT}",
            )
