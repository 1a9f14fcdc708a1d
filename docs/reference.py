"""`python -m docs.reference` rewrites the tables of plant-file.md from the settings themselves."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from connectors.plantfile import PlantFileSettings
from monitor.plant import Settings
from monitor.stages.registry import BUILT_IN, stage_type

PAGE = Path(__file__).with_name("plant-file.md")
MARK = "<!-- What follows is written by `python -m docs.reference`. -->\n"


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _row(key: str, field: FieldInfo) -> str:
    default = field.get_default(call_default_factory=True)
    unset = default in (None, "", (), {}) or isinstance(default, Settings)
    if isinstance(default, float) and default.is_integer():
        default = int(default)
    shown = "required" if field.is_required() else "" if unset else f"`{json.dumps(default)}`"
    literals = [part for part in _parts(field.annotation) if get_origin(part) is Literal]
    choices = ", ".join(f"`{choice}`" for literal in literals for choice in get_args(literal))
    if not field.description:
        raise ValueError(f"The setting {key} has no docstring.")
    meaning = " ".join(field.description.split()) + (f" One of {choices}." if choices else "")
    return f"| `{key}` | {shown} | {meaning.replace('|', '&#124;')} |"


def _section(path: str, rows: dict[str, str], earlier: dict[str, dict[str, str]]) -> str:
    """Write a table, but only name the keys that an earlier one has word for word."""
    parts = [f"## `[{path}]`" if path else "## Top level"]
    for other, theirs in earlier.items():
        if same := [key for key, row in rows.items() if theirs.get(key) == row]:
            parts.append(f"As in `[{other}]`: {', '.join(f'`{key}`' for key in same)}.")
            rows = {key: row for key, row in rows.items() if key not in same}
    earlier[path] = rows
    if rows:
        parts.append(
            "\n".join(["| Key | Default | Meaning |", "| --- | --- | --- |", *rows.values()])
        )
    return "\n\n".join(parts if parts[1:] else [*parts, "It has no keys."]) + "\n"


def _tables(path: str, settings: type[Settings]) -> Iterator[tuple[str, dict[str, str]]]:
    fields = {field.alias or key: field for key, field in settings.model_fields.items()}
    yield path, {key: _row(key, field) for key, field in fields.items()}
    for key, field in fields.items():
        name = f"{path}.{key}".lstrip(".") + (
            ".NAME" if get_origin(field.annotation) is dict else ""
        )
        inner = (
            p for p in _parts(field.annotation) if isinstance(p, type) and issubclass(p, Settings)
        )
        for part in dict.fromkeys(inner):
            yield from _tables(name, part)


def page() -> str:
    tables = list(_tables("", PlantFileSettings))
    for name in BUILT_IN:
        tables += _tables(f"stages.{name}", stage_type(name).settings_type)
    earlier: dict[str, dict[str, str]] = {}
    sections = [_section(path, rows, earlier) for path, rows in tables]
    return "\n".join([PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK, *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
