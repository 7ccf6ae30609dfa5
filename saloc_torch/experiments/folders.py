"""Where a job goes when its user names no folder."""

import time
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.report.run_folder import slug


def new_folder(*names: str) -> Path:
    """A folder under runs/ that did not exist. It is made at once, so that no other process can take it."""
    stem = "_".join((time.strftime("%Y%m%d-%H%M%S"), *map(slug, names)))
    attempt = 1
    while True:
        folder = Path("runs", stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise SalocError(
                f"Cannot make the folder runs: {error.strerror}. Choose one with --out."
            ) from None
        try:
            folder.mkdir()
        except FileExistsError:
            attempt += 1
        else:
            return folder
