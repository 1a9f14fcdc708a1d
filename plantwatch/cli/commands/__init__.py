"""One module for each command, whose `command` is a function or a `typer.Typer`.

They import the engine inside their functions, so that `--help` loads no numerical library.
"""
