"""Keeps a client on the live generation, and aware of the terms that live writes brought."""

import logging
import time

from mico_os.errors import EngineError, FormatError, NotFoundError
from mico_os.generations import manifest as manifests
from mico_os.generations.bundle import Bundle
from mico_os.generations.journal.earlier import EarlierJournal
from mico_os.generations.journal.entry import VERSION_STRIDE, Entry, News
from mico_os.generations.journal.journal import ForkSafeLock, Journal, Rewritten
from mico_os.generations.lifecycle import live_generation, read_manifest
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import BUILT_VERSION, Engine
from mico_os.generations.statistics import Statistics

log = logging.getLogger(__name__)

REFRESH_SECONDS = 2.0


class View:
    """One generation, as a client holds it. `start` makes it read the journal from further back than it needs."""

    def __init__(self, engine: Engine, generation: Generation, bundle: Bundle, start: int | None = None) -> None:
        self.generation, self.bundle = generation, bundle
        self.traits = engine.traits()
        self.statistics = Statistics(bundle)
        self.statistics.changes.are_unknown = generation.start is None  # its journal does not name each write's shards
        self.journal = Journal(engine.store, generation.start or 0 if start is None else start, self._take)
        self.checked = -float("inf")  # when the last successful check for changes began
        self.writes = 0  # that took effect since the build
        self.has_gap = False  # the journal says that it lost entries of this generation
        self._logged_version = BUILT_VERSION
        self._held_version = BUILT_VERSION
        self._earlier = EarlierJournal(engine.store, generation.id) if generation.start is None else None

    @classmethod
    def load(
        cls, engine: Engine, manifest: Manifest, generation: Generation, bundle: Bundle, start: int | None = None
    ) -> "View":
        view = cls(engine, generation, bundle, start)
        # The shards are asked first, since every write is in the journal before it is in them.
        view._held_version = engine.newest_version(generation, bundle.sizes)
        view.catch_up(manifest)
        if view.unlogged_version:
            log.warning("%r has writes that its journal lacks, as after a restore: run `mico-os sync`", engine.name)
            view.statistics.add(News())
        return view

    @classmethod
    def of_live(cls, engine: Engine, manifest: Manifest | None = None) -> "View":
        manifest = manifest or read_manifest(engine)
        live = live_generation(engine, manifest)
        return cls.load(engine, manifest, live, engine.store.open_bundle(live, Bundle.load))

    @property
    def writes_since_index(self) -> int | None:
        """Those since the documents last came from outside. None where an earlier release's sync has lost count."""
        earlier = 0 if self.generation.purpose == "index" else self.bundle.earlier_writes
        return None if earlier is None else earlier + self.writes

    @property
    def unlogged_version(self) -> int:
        """That of a write which the shards hold and the journal does not tell of, or 0."""
        return self._held_version if self._held_version >= self._logged_version + VERSION_STRIDE else 0

    @property
    def follows_earlier_journal(self) -> bool:
        return self._earlier is not None

    def catch_up(self, manifest: Manifest, hurry: bool = False) -> None:
        if self._earlier:
            for entry in self._earlier.unseen():
                self._take(entry)
            if manifest.format == manifests.FORMAT:
                self._earlier = None
        self.journal.read(hurry)

    def _take(self, entry: Entry) -> None:
        # Another generation's writes reach these shards too where a sync took its indices over as they were.
        self.statistics.add_writes(entry.intents, before_counting_ended=entry.generation != self.generation.id)
        if entry.generation == self.generation.id:
            self.writes += len(entry.written)
            self.has_gap |= entry.kind == "gap"
            if entry.news:
                self.statistics.add(entry.news)
            if not entry.closes:
                self._logged_version = max(self._logged_version, entry.version)


class ViewCache:
    """Caches the live view. A search refreshes it when it is stale, so there is no thread to lose in a fork."""

    def __init__(self, engine: Engine, interval: float) -> None:
        self._engine = engine
        self.interval = interval
        self._lock = ForkSafeLock()
        self._began = self._last_check = -float("inf")
        self._view: View | None = None

    def if_fresh(self) -> View | None:
        """The view, where using it needs no request."""
        return self._view if time.monotonic() - self._last_check < self.interval else None

    def current(self) -> View:
        """One search at a time checks for changes. The others go on with the cached view."""
        if view := self.if_fresh():
            return view
        lock, view = self._lock(), self._view
        if view is None or not lock.acquire(blocking=False):
            return view or self.refresh(-float("inf"))
        try:
            return self._refresh()
        finally:
            lock.release()

    def held(self) -> View:
        """The view however old it is, for a writer, who checks it anyway."""
        return self._view or self.renew()

    def refresh(self, since: float | None = None) -> View:
        """A view from a check that began after `since`, by default now."""
        since = time.monotonic() if since is None else since
        with self._lock():
            return self._view if self._view and self._began > since else self._refresh()

    def renew(self) -> View:
        """As `refresh`, but it waits out an outage, and fails rather than give an old view."""
        with self._lock():
            return self._check(hurry=False)

    def _refresh(self) -> View:
        """An outage leaves the last view in use."""
        try:
            return self._check(hurry=True)
        except (EngineError, FormatError) as error:
            if self._view is None:
                raise
            self._last_check = time.monotonic()
            log.warning("could not check %r for changes: %s", self._engine.name, error)
            return self._view

    def _check(self, hurry: bool) -> View:
        self._began = self._last_check = time.monotonic()
        try:
            view = self._caught_up(read_manifest(self._engine, hurry), hurry)
        except NotFoundError:
            self._view = None
            raise
        self._view, view.checked = view, self._began
        return view

    def _caught_up(self, manifest: Manifest, hurry: bool) -> View:
        engine, view = self._engine, self._view
        live = live_generation(engine, manifest)
        if view and view.generation.id == live.id:
            try:
                view.catch_up(manifest, hurry)
            except Rewritten:
                return View.load(engine, manifest, live, view.bundle)
            return view
        while True:
            try:
                log.debug("loading generation %s of %r", live.id, engine.name)
                return View.load(engine, manifest, live, engine.store.open_bundle(live, Bundle.load))
            except (EngineError, FormatError):
                manifest = read_manifest(engine, hurry)
                if manifest.is_live(live):
                    raise
                live = live_generation(engine, manifest)  # it was replaced and removed meanwhile
