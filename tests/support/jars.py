"""Builds a runnable engine from Maven's jars, where Docker does not run or has no fitting image."""

import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path

from filelock import FileLock

from tests.support.distributions import DISTRIBUTIONS

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "mico-os-tests"
SOURCES = Path(__file__).parent / "node"


class MissingTool(Exception):
    pass


def find_jdk(least):
    """The `bin` folder of the oldest JDK that is new enough."""
    homes = [*Path("/usr/lib/jvm").glob("*"), *Path("/Library/Java/JavaVirtualMachines").glob("*/Contents/Home")]
    if "JAVA_HOME" in os.environ:
        homes.append(Path(os.environ["JAVA_HOME"]))
    if javac := shutil.which("javac"):
        homes.append(Path(javac).resolve().parents[1])
    found = []
    for home in homes:
        if (home / "bin" / "javac").exists() and (home / "release").exists():
            version = re.search(r'JAVA_VERSION="(\d+)', (home / "release").read_text())
            if version and int(version[1]) >= least:
                found.append((int(version[1]), home / "bin"))
    if not found:
        raise MissingTool(f"no JDK {least} or later was found")
    return min(found)[1]


def java_command(engine, heap, main=None):
    """The command that starts a node of `engine`, or another class of its jars. It builds on first use."""
    distribution = DISTRIBUTIONS[engine]
    jdk = find_jdk(distribution.java)
    sources = {name: source_of(name, distribution) for name in distribution.sources + distribution.modules}
    # A folder for each recipe, so that one checkout never replaces the jars under another's running node.
    folder = CACHE / f"{engine}-{hashlib.sha256(repr((distribution, sources)).encode()).hexdigest()[:8]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not (folder / "built").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            fetch(distribution, folder)
            compile_sources(distribution, sources, jdk, folder)
            (folder / "built").touch()
    options = [f"-Xms{heap}", f"-Xmx{heap}", f"-Dmodules={folder / 'modules'}", "-cp", class_path(folder)]
    return [str(jdk / "java"), *options, main or distribution.sources[0]]


def class_path(folder):
    """Our classes hide the jars', and the engine's libraries hide a plugin's copies."""
    return os.pathsep.join(str(folder / part) for part in ("classes", "lib/*", "plugin/*"))


def source_of(name, distribution):
    source = (SOURCES / f"{name}.java.in").read_text().replace("@ROOT@", distribution.root)
    return source.replace("@PLUGINS@", distribution.plugins).replace("@HELPER@", distribution.helper)


def compile_sources(distribution, sources, jdk, folder):
    javac = [jdk / "javac", "-proc:none", "--release", str(distribution.java), "-cp", class_path(folder)]
    for name, source in sources.items():
        (folder / f"{name}.java").write_text(source)
    check([*javac, "-d", folder / "classes", *(folder / f"{name}.java" for name in distribution.sources)])
    for name in distribution.modules:
        module, version = folder / "modules" / name, distribution.artifacts[0].rpartition(":")[2]
        module.mkdir(parents=True)
        check([*javac, "-d", folder / name, folder / f"{name}.java"])
        check([jdk / "jar", "--create", "--file", module / f"{name}.jar", "-C", folder / name, "."])
        (module / "plugin-descriptor.properties").write_text(
            f"name={name}\nclassname={name}\ndescription={name}\nversion={version}\n"
            f"elasticsearch.version={version}\njava.version={distribution.java}\n"
        )


def fetch(distribution, folder):
    if not shutil.which("mvn"):
        raise MissingTool("Maven was not found")
    dependencies = "".join(
        "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>".format(
            *artifact.split(":")
        )
        for artifact in distribution.artifacts
    )
    (folder / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>node</artifactId>"
        f"<version>1</version><dependencies>{dependencies}</dependencies></project>"
    )
    maven = ["mvn", "-B", "-q", "-f", folder / "pom.xml"]
    check([*maven, "dependency:copy-dependencies", "-DoutputDirectory=lib"])
    if distribution.plugin_zip:
        check([*maven, "dependency:copy", f"-Dartifact={distribution.plugin_zip}:zip", "-DoutputDirectory=."])
        (archive,) = folder.glob("*.zip")
        shutil.unpack_archive(archive, folder / "plugin")
        archive.unlink()


def check(command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
