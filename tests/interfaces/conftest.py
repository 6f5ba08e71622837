import sys

import pytest

from jaxopt_bb.interfaces import compilation_cache, main


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `jaxopt-bb` in this process, in an empty folder: (exit code, output, errors)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(compilation_cache, "turn_on", lambda: None)

    def run(*words):
        return main.main(words), *capsys.readouterr()

    return run
