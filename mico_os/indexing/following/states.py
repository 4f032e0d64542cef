"""The states of a follower. In all but the last the source answers, and a state's value is the reason that is shown."""

from enum import StrEnum


class State(StrEnum):
    STARTING = "starting"
    # The source cannot be copied, until the user changes something.
    NO_SUCH_INDEX = "no such index"
    EMPTY_INDEX = "empty index"
    CANNOT_BE_COPIED = "cannot be copied"
    SEVERAL_INDICES = "several indices"
    FILTERED_ALIAS = "filtered alias"
    SEARCH_PIPELINE = "search pipeline"
    READ_BLOCK = "read block"
    NAME_IN_USE = "name in use"
    DISK_SPACE = "disk space"
    # There is no usable copy. A build runs, waits for its turn, or rests.
    BUILDING = "building"
    BUILD_FAILS = "build fails"
    # There is a copy.
    CATCHING_UP = "catching up"
    FOLLOWING_FAILS = "following fails"
    UP_TO_DATE = "up to date"

    @property
    def obstacle(self) -> str | None:
        return None if self is State.UP_TO_DATE else self.value
