"""What an analyzer's settings say about how its tokens may be cached and read."""

from typing import NamedTuple

from mico_os.generations.catalog import is_on, setting_list, settings_under
from mico_os.generations.schema import ANALYZER, Schema
from mico_os.records import Json
from mico_os.text.analyzer import analyzer_for
from mico_os.text.languages import LANGUAGES
from mico_os.text.stock_english import stock_english_terms

# Parts that treat each word alone. Anything that is not listed is assumed to look at a word's neighbours.
_WORD_ANALYZERS = frozenset({"default", "standard", "simple", "whitespace", "stop", "classic", ANALYZER, *LANGUAGES})
_WORD_TOKENIZERS = frozenset({"standard", "classic", "whitespace", "letter", "lowercase", "uax_url_email"})
_WORD_FILTERS = frozenset(
    [
        *("apostrophe", "asciifolding", "cjk_width", "classic", "decimal_digit", "edge_ngram", "elision", "hunspell"),
        *("keyword_marker", "keyword_repeat", "kstem", "length", "lowercase", "ngram", "remove_duplicates", "reverse"),
        *("snowball", "stemmer", "stemmer_override", "stop", "trim", "truncate", "uppercase"),
    ]
)
_WORD_FILTER_ENDINGS = ("_stem", "_normalization", "_folding")


class AnalyzerFacts(NamedTuple):
    mirror: str | None = None  # the language in which our own analysis gives the same tokens
    by_word: bool = False  # a text's tokens are those of its words
    reads_markup: bool = False  # except where the text holds HTML
    changes: bool = False  # its word lists can be reloaded, so its tokens are not cached
    graphs: bool = True  # queries follow tokens that span several positions
    maps_characters: bool = False
    is_stock_english: bool = False


def facts_of(schema: Schema, settings: Json, name: str) -> AnalyzerFacts:
    if schema.has_own_analyzer and name == ANALYZER:
        return AnalyzerFacts(mirror=schema.language, by_word=True)
    analyzer = _part(settings, "analyzer", name)
    if "tokenizer" not in analyzer:
        stock = analyzer["type"] if analyzer.keys() == {"type"} else None
        return AnalyzerFacts(
            mirror="none" if stock in ("default", "standard") else None,
            by_word=analyzer["type"] in _WORD_ANALYZERS,
            is_stock_english=stock == "english",
        )
    filters = [_part(settings, "filter", each) for each in setting_list(analyzer.get("filter"))]
    characters = [_part(settings, "char_filter", each) for each in setting_list(analyzer.get("char_filter"))]
    return AnalyzerFacts(
        by_word=_part(settings, "tokenizer", analyzer["tokenizer"])["type"] in _WORD_TOKENIZERS
        and all(each["type"] in _WORD_FILTERS or each["type"].endswith(_WORD_FILTER_ENDINGS) for each in filters)
        and all(map(_keeps_to_words, characters)),
        reads_markup=any(each["type"] == "html_strip" for each in characters),
        changes=any(is_on(each.get("updateable")) for each in filters),
        graphs=not any(map(_stacks_shingles, filters)),
        maps_characters=any(each["type"] != "html_strip" for each in characters),
    )


def sure_terms(schema: Schema, facts: AnalyzerFacts, chunk: str) -> list[tuple[str, str]] | None:
    """Each word of a text without spaces, with its term, by the analyzer's rules. None where only the engine knows."""
    if facts.is_stock_english:
        return stock_english_terms(chunk)
    if facts.mirror is None or schema.stem_overrides or not (analyzer := analyzer_for(facts.mirror)).is_sure_of(chunk):
        return None
    return [(word.text, word.term) for word in analyzer.words(chunk)]


def _part(settings: Json, kind: str, name: str) -> Json:
    return {"type": name} | settings_under(settings, f"index.analysis.{kind}.{name}.")


def _keeps_to_words(character_filter: Json) -> bool:
    if character_filter["type"] == "mapping" and "mappings" in character_filter:
        keys = [rule.partition("=>")[0].strip() for rule in setting_list(character_filter["mappings"])]
        return not any(" " in key or "\\" in key for key in keys)
    return bool(character_filter["type"] == "html_strip")


def _stacks_shingles(step: Json) -> bool:
    """Shingles of several sizes would make a vast graph, so the engine reads them as synonyms."""
    if step["type"] == "shingle":
        sizes = {int(step.get(key, 2)) for key in ("min_shingle_size", "max_shingle_size")}
        return is_on(step.get("output_unigrams", True)) or len(sizes) > 1
    return step["type"] == "cjk_bigram" and is_on(step.get("output_unigrams"))
