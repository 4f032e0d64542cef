"""Other projects' clients, installed once and kept between runs."""

import subprocess
import sys

from filelock import FileLock

from tests.support.jars import CACHE

_FRAMEWORKS = ("opensearch-haystack==9.0.0", "haystack-ai==3.4.1", "langchain-community==0.4.2")


def installed(package, install):
    """A folder of its own for each."""
    folder = CACHE / "clients" / package.replace("/", "-")
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "done").exists():
            install(folder)
            (folder / "done").touch()
    return folder


def frameworks_python():
    """An interpreter that has Haystack and LangChain."""

    def install(folder):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *_FRAMEWORKS], check=True)

    return installed("haystack-9.0.0-langchain-0.4.2", install) / "bin" / "python"
