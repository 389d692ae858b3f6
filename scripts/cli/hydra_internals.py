"""All that odesim takes from Hydra's private modules, which is why Hydra is held to 1.3.

Its public `compose` keeps global state, cannot list a task's defaults, and starts no launcher.
"""

from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.types import HydraContext


def config_loader(users_folder: str | None) -> ConfigLoader:
    """Finds odesim's configs, and those in a user's folder, given as an absolute path."""
    search_path = create_config_search_path("pkg://odesim.conf")
    if users_folder is not None:
        search_path.prepend("user", f"file://{users_folder}", anchor="schema")
    return ConfigLoaderImpl(search_path)


def launcher_context(loader: ConfigLoader, config: Any) -> HydraContext:
    return HydraContext(config_loader=loader, callbacks=Callbacks(config))
