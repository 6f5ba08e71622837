import os
import subprocess
import sys
from pathlib import Path


def test_the_cache_loses_its_oldest_entries_beyond_its_limit(tmp_path):
    folder = tmp_path / "jaxopt-bb"
    folder.mkdir()
    for age, name in enumerate(["new-cache", "newer-notes.txt", "old-cache", "oldest-cache"]):
        with (folder / name).open("wb") as file:
            file.truncate(100 * 2**20)  # a sparse file, which takes no room
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "jaxopt_bb", "minimize", "x +", "x=0:1"]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True)
    assert {path.name for path in folder.iterdir()} == {"new-cache", "newer-notes.txt", "old-cache"}
