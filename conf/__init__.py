"""Hydra configs. Importing this package registers their schemas, as Hydra itself does for
`initialize_config_module("odesim.conf")`."""

from odesim.conf.fields import register
from odesim.conf.shared import SHARED
from odesim.conf.tasks import TASKS
from odesim.io import ReadSettings

for _name, (_schema, _package) in SHARED.items():
    _defaults = [{"/tracking": "none"}, "_self_"] if _name == "keys/run" else []
    register(_name, _schema, _package, defaults=_defaults)
for _name, _schema in TASKS.items():
    register(f"tasks/{_name}", _schema, "_global_")
register("keys/read", ReadSettings, "read", texts=True)
