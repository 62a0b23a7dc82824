"""Finds a pinned file in the data folder, or downloads it there."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from retire import checks


@dataclass(frozen=True)
class RemoteFile:
    name: str
    url: str
    sha256: str

    def fetch(self) -> Path:
        chosen = os.environ.get("RETIRE_DATA_DIR")
        if chosen:
            folder = Path(chosen).expanduser()
        else:
            folder = Path(checks.optional_module("pooch", "data").os_cache("retire"))
        path = folder / self.name
        if not path.exists():
            self._download(folder)
        elif hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise ValueError(
                f"{path} is not the expected file: its SHA-256 should be {self.sha256}. It may be "
                f"incomplete, or saved again by another program. Replace it with {self.url}, or "
                "delete it to download it again."
            )
        return path

    def _download(self, folder: Path) -> None:
        pooch = checks.optional_module("pooch", "data")
        try:
            pooch.retrieve(self.url, f"sha256:{self.sha256}", self.name, folder)
        except (OSError, ValueError) as error:
            raise OSError(
                f"{self.name} is not in {folder}, and could not be downloaded there. Get "
                f"{self.url} and save it as {folder / self.name}, or set RETIRE_DATA_DIR to a "
                f"folder that has it. The cause: {error}"
            ) from error
