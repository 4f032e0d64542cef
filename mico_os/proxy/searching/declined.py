"""The exception by which any step of a search hands it to the source."""


class Declined(Exception):
    """`reason` is one of a few fixed phrases, since it is shown in a header, in metrics and on the status page."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
