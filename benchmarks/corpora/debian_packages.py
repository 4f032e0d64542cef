"""The files of Debian packages, fetched from the machine's own mirror. Needs `apt-get` and `dpkg-deb`."""

import subprocess
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path


def package_files(package: str, wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytes]]:
    """The path and content of each wanted file. Nothing is installed or unpacked to disk."""
    with tempfile.TemporaryDirectory() as folder:
        fetched = subprocess.run(["apt-get", "download", package], cwd=folder, capture_output=True, text=True)
        if fetched.returncode:
            raise SystemExit(f"cannot download {package} from Debian 12's packages: {fetched.stderr.strip()}")
        (archive,) = Path(folder).glob("*.deb")
        with (
            subprocess.Popen(["dpkg-deb", "--fsys-tarfile", archive], stdout=subprocess.PIPE) as unpacking,
            tarfile.open(fileobj=unpacking.stdout, mode="r|") as members,
        ):
            for member in members:
                if wanted(member.name) and member.isfile() and (file := members.extractfile(member)):
                    yield member.name, file.read()
