"""The clause that a plain text stands for."""

import collections

from mico_os.records import Json
from mico_os.scoring.context import SearchFields
from mico_os.text.analyzer import analyzer_for


def text_clause(fields: SearchFields, text: str | None, room: int) -> tuple[Json, bool]:
    """Any word in any text field, with the fields' scores added up. Also returns whether words had to be left out.

    `room` is how many clauses it may become.
    """
    if text is None:
        return {"match_all": {}}, False
    if not fields.schema.text_fields:
        return {"match_none": {}}, False
    names: dict[str | None, list[str]] = {}
    for own, form in zip(fields.schema.text_fields, fields.analysed_forms, strict=True):
        names.setdefault(form.nested if form else None, []).append(str(own._replace(name=form.name) if form else own))
    texts, shortened = _fitting(fields, text, max(room // len(fields.analysed_forms), 1))
    clauses = []
    for nested, own_names in names.items():
        for times, words in texts.items():
            spec = {"query": words, "fields": list(dict.fromkeys(own_names)), "type": "most_fields"}
            clause = {"multi_match": spec | ({"boost": times} if times > 1 else {})}
            clauses.append({"nested": {"path": nested, "query": clause, "score_mode": "max"}} if nested else clause)
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": clauses}}, shortened


def _fitting(fields: SearchFields, text: str, most: int) -> tuple[dict[int, str], bool]:
    """The text, by how often its words count. Of too many words, the rarest are kept."""
    if len(text) <= most or len(words := analyzer_for(fields.schema.language).words(text)) <= most:
        return {1: text}, False
    counted = [own for form in fields.analysed_forms if form and (own := fields.statistics.fields.get(form.name))]
    times, written = collections.Counter(word.term for word in words), {word.term: word.text for word in words}
    frequencies = {term: sum(each.stats_of(term).documents for each in counted) for term in times}
    ranked = sorted(frequencies, key=lambda term: (not frequencies[term], frequencies[term]))
    texts: dict[int, list[str]] = {}
    for term in ranked[:most]:
        texts.setdefault(times[term], []).append(written[term])
    # Under the user's own analyzer, a word that looks unknown here may not be.
    shortened = any(frequencies[term] or fields.schema.definition for term in ranked[most:])
    return {count: " ".join(own) for count, own in texts.items()}, shortened
