"""What a user waits for before the first result, each in a new process."""

_DEMO = "from fastlqg.cli.main import main; main(['demo'])"
_QUIETLY = "import contextlib, io\nwith contextlib.redirect_stdout(io.StringIO()):\n    "


class Start:
    timeout, number, repeat, rounds = 300, 1, 3, 1

    def timeraw_import(self) -> str:
        return "import fastlqg"

    def timeraw_import_dependencies(self) -> str:
        return "import numba, scipy.linalg"

    def timeraw_warm_demo(self) -> str:
        return _QUIETLY + _DEMO

    def timeraw_cold_demo(self) -> tuple[str, str]:
        empty_cache = (
            "import os, tempfile; folder = tempfile.TemporaryDirectory();"
            "os.environ['NUMBA_CACHE_DIR'] = folder.name"
        )
        return _QUIETLY + _DEMO, empty_cache
