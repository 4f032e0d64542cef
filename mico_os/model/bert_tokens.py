"""Turns a text into token ids, with tokenizers before or after 1.0."""

from collections.abc import Callable

import tokenizers


def token_reader(tokenizer: tokenizers.Tokenizer, most: int) -> Callable[[str], list[int]]:
    """Gives a text's first `most` ids, the special ones included, with no padding. It sets `tokenizer` to that."""
    if hasattr(tokenizer, "compile"):
        # From 1.0 a Tokenizer only describes, and what it compiles to encodes.
        tokenizer.padding, tokenizer.truncation = None, tokenizers.Truncation(most)
        encode = tokenizer.compile().encode
    else:
        tokenizer.no_padding()
        tokenizer.enable_truncation(most)
        encode = tokenizer.encode
    return lambda text: list(encode(text).ids)
