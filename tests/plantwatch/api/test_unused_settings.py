"""A setting that cannot apply is warned of by name."""

import numpy as np
import pytest

import plantwatch


@pytest.mark.parametrize(("tag", "warned"), [("constant", True), ("flow", False)])
def test_check_names_the_margin_of_a_tag_that_was_not_learned(tmp_path, tag, warned):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1500, 1)) + 0.3 * rng.normal(size=(1500, 3))
    history, plant = tmp_path / "history.csv", tmp_path / "plant.toml"
    names = ["flow", "level", "pressure", "constant"]
    table = np.column_stack([values, np.ones(len(values))])
    np.savetxt(history, table, delimiter=",", header=",".join(names), comments="")
    tags = [f"{name} = {{ {'limit_margin = 2' * (name == tag)} }}" for name in names]
    plant.write_text("\n".join(['sample_period = "1s"', 'model = "unit.model"', "[tags]", *tags]))
    plantwatch.fit(history, plant=plant, output=tmp_path / "unit.model")

    warnings = plantwatch.check(plant)["warnings"]

    assert any(f"tags.{tag}.limit_margin" in warning for warning in warnings) == warned
