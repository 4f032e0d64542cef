"""Words by the Unicode rules (UAX 29), as Lucene's `standard` tokenizer finds them."""

import functools
from typing import Any

MAX_WORD_LENGTH = 255


@functools.cache
def _word_pattern() -> Any:
    # Imported and compiled on first use: plain ASCII words never need it.
    import regex

    marks = r"[\p{WB=Extend}\p{WB=Format}\p{WB=ZWJ}]*+"
    letter = r"[\p{WB=ALetter}\p{WB=Hebrew_Letter}]"
    hebrew, digit, joiner = r"\p{WB=Hebrew_Letter}", r"\p{WB=Numeric}", r"\p{WB=ExtendNumLet}"
    in_letters = r"[\p{WB=MidLetter}\p{WB=MidNumLet}']"
    in_digits = r"[\p{WB=MidNum}\p{WB=MidNumLet}']"
    run = (
        rf"(?:(?:{hebrew}{marks}(?:'|\"{marks}{hebrew}){marks}"
        rf"|(?:\p{{WB=ALetter}}++|{hebrew}){marks}(?:{in_letters}{marks}(?={letter}))?"
        rf"|{digit}++{marks}(?:{in_digits}{marks}(?={digit}))?)++"
        rf"|(?:\p{{WB=Katakana}}{marks})++)"
    )
    joiners = f"(?:{joiner}{marks})"
    picture = r"\p{Extended_Pictographic}[\p{WB=Extend}\p{WB=Format}]*+"
    return regex.compile(
        rf"{joiners}*+{run}(?:{joiners}++{run})*+{joiners}*+"
        rf"|{joiners}++(*SKIP)(*FAIL)"
        rf"|(?:\p{{Line_Break=Complex_Context}}{marks})++"
        rf"|[\p{{Script=Han}}\p{{Script=Hiragana}}]{marks}"
        rf"|{picture}(?:\u200d++{picture})*+{marks}"
        rf"|(?:\p{{WB=Regional_Indicator}}{marks}){{2}}"
        r"|[#*]\ufe0f?\u20e3"
    )


def split_chunks(text: str) -> list[str]:
    """Cut at white space, which no word crosses."""
    if "\u202f" not in text:
        return text.split()
    # The narrow no-break space is the exception: it joins, as in French numbers.
    return [chunk.replace("\0", "\u202f") for chunk in text.replace("\0", " ").replace("\u202f", "\0").split()]


def split_words(chunk: str) -> list[str]:
    if chunk.isascii() and len(chunk) <= MAX_WORD_LENGTH:
        bare = chunk.strip('.,;:!?()"')
        if bare.isalnum():
            return [bare]
    return [
        word[start : start + MAX_WORD_LENGTH]
        for word in _word_pattern().findall(chunk)
        for start in range(0, len(word), MAX_WORD_LENGTH)
    ]
