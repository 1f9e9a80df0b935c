"""Usage: python rattler_create.py ENVIRONMENT.yml PREFIX

Create a conda environment without conda, by the solver and installer of py-rattler.
"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml


async def create(file: Path, prefix: Path) -> None:
    specification = yaml.safe_load(file.read_text())
    channels = specification["channels"]
    records = await rattler.solve(
        channels, specification["dependencies"], virtual_packages=rattler.VirtualPackage.detect()
    )
    await rattler.install(records, prefix, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(create(*map(Path, sys.argv[1:])))
