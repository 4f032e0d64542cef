"""The flags that read documents or a log from an index, and the opening of all the inputs of a command."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from mico_os.errors import UsageError
from mico_os.inputs.options import ReadOptions

from .grouped_help import Command

if TYPE_CHECKING:
    from mico_os.indexing.sources.build_inputs import BuildInputs
    from mico_os.model.model import Model

_UBI_INDICES = ("ubi_queries", "ubi_events")

from_index_option = click.option(
    "--from-index", metavar="INDEX", help="Read the documents from this index. Its hits are the truth for --bodies."
)


def log_index_options(command: Command) -> Command:
    """The command receives both flags as `log_indices`."""

    @click.option("--ubi", is_flag=True, help="Read the log from the cluster's ubi_queries and ubi_events.")
    @click.option("--log-index", multiple=True, metavar="INDEX", help="Read the log from this index. Repeatable.")
    @functools.wraps(command)
    def with_log_indices(*arguments: Any, ubi: bool, log_index: tuple[str, ...], **values: Any) -> Any:
        log_indices = (*(_UBI_INDICES if ubi else ()), *log_index)
        if log_indices and values["log"]:
            raise UsageError("give the log either as files or as indices, not both")
        return command(*arguments, log_indices=log_indices, **values)

    return with_log_indices


@contextlib.contextmanager
def open_inputs(
    docs: tuple[str, ...],
    from_index: str | None,
    log_indices: tuple[str, ...],
    bodies: Sequence[Any],
    where: dict[str, Any],
    read: ReadOptions,
    model: "Model | None" = None,
) -> Iterator["BuildInputs"]:
    from mico_os.generations.connect import cluster_url
    from mico_os.indexing.sources.build_inputs import open_build_inputs

    with contextlib.ExitStack() as stack:
        cluster = None
        if (from_index is not None or log_indices) and (url := cluster_url(where["url"], None, where["data_dir"])):
            from mico_os.engines.opensearch.cluster import Cluster

            cluster = stack.enter_context(contextlib.closing(Cluster(url, where["auth"])))
        if log_indices and cluster is None:
            raise UsageError("reading a log from an index needs a cluster: give --url")
        yield stack.enter_context(open_build_inputs(cluster, docs or None, from_index, bodies or None, read, model))


def source_shards(inputs: "BuildInputs") -> int | None:
    """How many shards a search of `--from-index` goes to. An alias may stand for several indices."""
    from mico_os.indexing.sources.user_mapping import index_path

    if not (inputs.cluster and inputs.source):
        return None
    return int(inputs.cluster.call("GET", f"/{index_path(inputs.source.name)}/_count")["_shards"]["total"])
