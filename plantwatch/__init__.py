"""plantwatch watches a plant's sensors: has the process changed, and which instrument is lying?

The names below are the whole Python API. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from plantwatch import _shadowing

if TYPE_CHECKING:
    from monitor.core.errors import InputError as InputError
    from monitor.model import Model as Model
    from monitor.plant import Settings as Settings
    from monitor.stages.base import Block as Block
    from monitor.stages.base import Detector as Detector
    from monitor.stages.base import Reading as Reading
    from monitor.stages.base import Result as Result
    from monitor.stages.base import Stage as Stage
    from monitor.stages.history import History as History
    from monitor.stages.verdicts import Delays as Delays
    from monitor.stages.verdicts import Finding as Finding
    from monitor.stages.verdicts import Verdict as Verdict
    from plantwatch.api.check import check as check
    from plantwatch.api.control import Control as Control
    from plantwatch.api.convert import convert as convert
    from plantwatch.api.demo import demo as demo
    from plantwatch.api.fit import fit as fit
    from plantwatch.api.history import history as history
    from plantwatch.api.init import init as init
    from plantwatch.api.interpretation import aids as aids
    from plantwatch.api.monitor import Monitor as Monitor
    from plantwatch.api.monitor import load_model as load_model
    from plantwatch.api.posterior import sample_posterior as sample_posterior
    from plantwatch.api.power import power as power
    from plantwatch.api.publish import publish as publish
    from plantwatch.api.reconcile import reconcile as reconcile
    from plantwatch.api.replay import Replay as Replay
    from plantwatch.api.replay import replay as replay
    from plantwatch.api.replay_many import replay_many as replay_many
    from plantwatch.api.serve import run as run
    from plantwatch.api.tep import tep as tep

_MODULES = {
    "monitor.stages.verdicts": "Delays Finding Verdict",
    "monitor.core.errors": "InputError",
    "monitor.stages.history": "History",
    "monitor.model": "Model",
    "monitor.plant": "Settings",
    "monitor.stages.base": "Block Detector Reading Result Stage",
    "plantwatch.api.replay_many": "replay_many",
    "plantwatch.api.tep": "tep",
    "plantwatch.api.check": "check",
    "plantwatch.api.control": "Control",
    "plantwatch.api.demo": "demo",
    "plantwatch.api.monitor": "Monitor load_model",
    "plantwatch.api.history": "history",
    "plantwatch.api.init": "init",
    "plantwatch.api.convert": "convert",
    "plantwatch.api.interpretation": "aids",
    "plantwatch.api.replay": "Replay replay",
    "plantwatch.api.fit": "fit",
    "plantwatch.api.posterior": "sample_posterior",
    "plantwatch.api.publish": "publish",
    "plantwatch.api.reconcile": "reconcile",
    "plantwatch.api.power": "power",
    "plantwatch.api.serve": "run",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

_shadowing.check("monitor")  # all else needs it, and the user's own must not be run

if not TYPE_CHECKING:  # a type checker would take any name for valid
    __all__ = list(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'plantwatch' has no attribute {name!r}")
        try:
            return getattr(import_module(_HOMES[name]), name)
        except ImportError:
            _shadowing.check("connectors", "replay")
            raise

    def __dir__():
        return __all__
