"""Makes a generation live, with every write that it missed.

It is caught up while writes go on. Then it sets `handover` in the manifest and appends a *seal* to the journal, which
no opening follows until the handover has ended. It closes open batches, copies the last few writes, and swaps the
manifest. So it never goes live past an open batch or a missed write. A writer that has waited too long clears
`handover`, and the swap then fails.
"""

import contextlib
import secrets
from collections.abc import Callable
from dataclasses import replace

from mico_os.errors import ConflictError, MicoError
from mico_os.generations.bundle import Bundle
from mico_os.generations.lifecycle import change_manifest, require_kept
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import Engine
from mico_os.indexing.catch_up import CatchUp

_HANDOVERS = 20

Switch = Callable[[Manifest, int], Manifest]
CatchUpFactory = Callable[[Engine, Generation, Bundle, Manifest], CatchUp]


def go_live(
    engine: Engine, generation: Generation, bundle: Bundle, switch: Switch, make_catch_up: CatchUpFactory
) -> None:
    """`switch` gets the manifest and the journal's position, and returns the manifest with the generation live."""

    def require_waiting(now: Manifest) -> Manifest:
        if not any(each.id == generation.id and each.since == generation.since for each in now.kept):
            require_kept(engine, now, generation)
            raise ConflictError(f"another switch of {engine.name!r} came between; see `mico-os status`")
        return now

    manifest = change_manifest(engine, lambda now: require_waiting(now).with_updated(generation))
    catch_up = make_catch_up(engine, generation, bundle, manifest)
    for _ in range(_HANDOVERS):
        catch_up.run_before_handover()
        handover = secrets.token_hex(6)

        def begin(now: Manifest, handover: str = handover) -> Manifest:
            return now if now.handover or now.is_live(generation) else replace(require_waiting(now), handover=handover)

        def finish(now: Manifest, handover: str = handover) -> Manifest:
            if now.handover != handover:
                return now
            return switch(require_waiting(now), catch_up.position).without_handover(handover)

        try:
            manifest = change_manifest(engine, begin)
            if manifest.handover == handover and catch_up.run_during_handover(handover):
                manifest = change_manifest(engine, finish)
        except BaseException:
            with contextlib.suppress(MicoError):
                change_manifest(engine, lambda now: now.without_handover(handover))  # noqa: B023
            raise
        if manifest.is_live(generation):
            return
    raise ConflictError("the switch kept being interrupted by other processes; try again")
