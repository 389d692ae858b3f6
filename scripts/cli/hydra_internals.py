"""All that odesim takes from Hydra's private modules, which is why Hydra is held to 1.3.

Its public `compose` keeps global state, cannot list a task's defaults, and starts no launcher.
"""

import io
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.plugins.config_source import ConfigResult
from hydra.types import HydraContext
from omegaconf import OmegaConf

from odesim.models.document import decode


class UsersConfigs(FileConfigSource):
    """A folder of configs as Windows saves them. Hydra's own source takes only plain UTF-8."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = decode(path.read_bytes(), str(path)).replace("\r\n", "\n")
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's messages
        return ConfigResult(
            config=OmegaConf.load(stream),
            path=self.full_path(),
            provider=self.provider,
            header=self._get_header_dict(text[:512]),
        )


def config_loader(users_folder: str | None) -> ConfigLoader:
    """Finds odesim's configs, and those in a user's folder, given as an absolute path."""
    search_path = create_config_search_path("pkg://odesim.conf")
    if users_folder is not None:
        SourcesRegistry.instance().register(UsersConfigs)
        search_path.prepend("user", f"user://{users_folder}", anchor="schema")
    return ConfigLoaderImpl(search_path)


def launcher_context(loader: ConfigLoader, config: Any) -> HydraContext:
    return HydraContext(config_loader=loader, callbacks=Callbacks(config))
