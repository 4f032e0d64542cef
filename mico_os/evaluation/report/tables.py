"""Results as sentences and tables of text, shared by the terminal and the HTML report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mico_os.evaluation.advice import MEASURES
from mico_os.evaluation.ranking_quality import QUALITY_NAMES
from mico_os.evaluation.run_summary import means_of
from mico_os.inputs.messages import plural
from mico_os.records import Json

_MAX_LISTED_SHARDS = 6
_LONGEST_QUERY = 70
_COSTS = {
    "resource_cost": "documents",
    "postings_share": "postings",
    "engine_cost": "engine CPU",
    "latency_cost": "largest shard",
    "busiest_shard_share": "busiest shard",
}
_SAVINGS = {"plain": "plain top 10", "fuzzy": "fuzzy", "exact_count": "with an exact count", "traffic": "your requests"}
_COVERAGE_NAMES = {"exhaustive_coverage": "Exhaustive coverage", "link_coverage": "Link coverage"}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    left: tuple[int, ...] = (0,)  # the columns of words
    best: frozenset[tuple[int, int]] = frozenset()  # (row, column) of the winners


def points(share: float) -> str:
    return f"{100 * share:.1f}"


def setting_text(setting: Json) -> str:
    return " ".join(f"{name}={value}" for name, value in setting.items())


def choice_text(result: Json) -> str:
    advice = result["recommendation"]
    setting = setting_text(advice["setting"])
    return f"{advice['name']}, searched with {setting}" if "name" in advice else setting


def describe_queries(queries: Json) -> str:
    text = (
        f"Test queries: {queries['measured']:,}, of them {queries['matched']:,} with a matching document and "
        f"{queries['linked']:,} with links."
    )
    if queries.get("unroutable"):
        text += f" For the {queries['unroutable']:,} with no routable word, a client asks the shards that can match."
    return text


def describe_shards(result: Json) -> str:
    sizes, load = result["sizes"], result["first_choice_load"]
    return (
        f"Shards hold {min(sizes):,} to {max(sizes):,} documents; the largest is "
        f"{max(sizes) * len(sizes) / sum(sizes):.2f} x the mean. "
        f"The busiest, shard {load.index(max(load))}, is the first choice of {points(max(load))}% of the queries."
    )


def advice_heading(result: Json) -> str:
    return "A loss" if result["recommendation"]["loss"] else "Recommended"


def _ordinary_index(result: Json) -> str:
    shards = result["baseline"]["source_shards"]
    return f"your index of {plural(shards, 'shard')}" if shards else "an ordinary index with as many shards"


def describe_advice(result: Json) -> str:
    advice, asked = result["recommendation"], result["baseline"]
    searched = f"{points(advice['resource_cost'])}% of the documents"
    if advice["postings_share"] is not None:
        searched += f" and {points(advice['postings_share'])}% of a query's postings"
    text = f"It keeps {points(advice['kept'])}% of {MEASURES[advice['measure']]}, and searches {searched}. "
    if advice["against_exhaustive"]:
        theirs = advice["against_exhaustive"]["ndcg_at_10"]["exhaustive"]
        text += f"nDCG@10 is {advice['ndcg_at_10']:.3f}, and {theirs:.3f} over all shards. "
    kinds = {"with_facets": "with facets", "with_exact_total": "with an exact total", "on_all_shards": "on all shards"}
    notes = ", ".join(f"{asked[key]:,} {words}" for key, words in kinds.items() if asked[key])
    priced = (
        f"Your {plural(asked['requests'], 'request')}{notes and f' ({notes})'}"
        if asked["requests"]
        else "A plain query"
    )
    text += f"{priced} should take about {advice['engine_cost']:.0%} of the engine CPU of {_ordinary_index(result)}."
    if advice["loss"]:
        return f"{text} Selective search would cost more than it saves here."
    return text if advice["worthwhile"] else f"{text} Selective search saves little here."


def advice_line(result: Json) -> str:
    return f"{advice_heading(result)}: {choice_text(result)}. {describe_advice(result)}"


def _relevance_table(result: Json, label: str, rows: Mapping[str, Json]) -> list[Table]:
    """No table where there are no judgments."""
    if not result["judged_queries"]:
        return []

    def cells(row: Json, name: str) -> list[str]:
        against = row["against_exhaustive"][name]
        return [f"{row[name]:.3f}", "{:+.3f} ({:+.3f} to {:+.3f})".format(against["difference"], *against["interval"])]

    first = next(iter(rows.values()))["against_exhaustive"]
    lines = [["all shards", *(cell for name in QUALITY_NAMES for cell in (f"{first[name]['exhaustive']:.3f}", ""))]]
    lines += [[key, *(cell for name in QUALITY_NAMES for cell in cells(row, name))] for key, row in rows.items()]
    title = f"Relevance on {result['judged_queries']:,} judged queries, with the 95% interval of each difference"
    return [Table(title, [label, *(cell for name in QUALITY_NAMES.values() for cell in (name, "difference"))], lines)]


def evaluation_tables(result: Json) -> list[Table]:
    fixed = result["by_top"]
    shown = [row for row in fixed if row["top"] in _round_counts(len(fixed))]
    dialled = []
    for row in result["by_coverage"]:
        match = fixed[row["matching_top"] - 1]
        cells = [f"{row['coverage']:g}", f"{row['mean_shards']:.1f}", *_figures(row).values()]
        dialled.append([*cells, str(match["top"]), points(match["engine_cost"])])
    names = list(_figures(fixed[0]))
    settings = {f"top={row['top']}": row for row in fixed[:-1] if row["top"] in (1, 2, 4, 8)}
    settings |= {f"coverage={row['coverage']}": row for row in result["by_coverage"]}
    return [
        Table(
            "The same number of shards for every query (figures in per cent)",
            ["top", *names],
            [[str(row["top"]), *_figures(row).values()] for row in shown],
        ),
        Table(
            "Shards chosen for each query, beside the fixed number that covers as much",
            ["coverage", "mean shards", *names, "fixed top", "its CPU"],
            dialled,
        ),
        *_relevance_table(result, "searched with", settings),
        Table(
            f"Predicted saving: the engine CPU of {_ordinary_index(result)}, over ours. Under 1 is a loss",
            ["coverage", *(_SAVINGS[name] for name in fixed[0]["predicted_saving"])],
            [
                [f"{row['coverage']:g}", *(f"{saving:.1f} x" for saving in row["predicted_saving"].values())]
                for row in result["by_coverage"]
            ],
        ),
    ]


def vectors_table(vectors: Json) -> Table:
    queries = "search vectors" if vectors["measured_on"] == "given" else "vectors that the model was calibrated on"
    return Table(
        f"Nearest neighbours in {vectors['name']}, for {vectors['queries']:,} {queries} (figures in per cent)",
        ["coverage", "mean shards", "exact top 10", "documents", "predicted saving"],
        [
            [
                f"{row['coverage']:g}",
                f"{row['mean_shards']:.1f}",
                points(row["exhaustive_coverage"]),
                points(row["resource_cost"]),
                f"{row['predicted_saving']:.1f} x",
            ]
            for row in vectors["by_coverage"]
        ],
    )


def worst_queries_table(result: Json) -> Table:
    return Table(
        f"Worst-served queries at {setting_text(result['recommendation']['setting'])}",
        ["query", "kept", "searched shards", "the rest is in"],
        [
            [
                row["query"] if len(row["query"]) <= _LONGEST_QUERY else row["query"][: _LONGEST_QUERY - 3] + "...",
                f"{round(row['kept'] * row['wanted'])} of {row['wanted']}",
                _shard_list(row["shards"]),
                _shard_list(row["missed_shards"]),
            ]
            for row in result["worst_queries"]
        ],
        left=(0, 2, 3),
    )


def comparison_tables(result: Json) -> list[Table]:
    candidates = result["candidates"]
    fewest = min(candidate["shards"] for candidate in candidates)
    tops = [top for top in (1, 2, 4, 8) if top < fewest] or [1]
    budgets = [f"cost {points(row['resource_cost']).removesuffix('.0')}%" for row in candidates[0]["by_cost"]]
    tables = []
    for measure, name in _COVERAGE_NAMES.items():
        if candidates[0]["by_top"][0][measure] is not None:
            figures = [
                [row[measure] for row in [*(candidate["by_top"][top - 1] for top in tops), *candidate["by_cost"]]]
                for candidate in candidates
            ]
            header = ["method", *(f"top {top}" for top in tops), *budgets]
            tables.append(_contest(f"{name} in per cent, at equal N and at equal cost", header, candidates, figures))
    at = min(4, tops[-1])
    header = ["method", "resource at 1", f"resource at {at}", f"latency at {at}", "busiest at 1", "largest / mean"]
    rows = [
        [
            candidate["name"],
            _spread(candidate["by_top"][0]["resource_cost"]),
            _spread(candidate["by_top"][at - 1]["resource_cost"]),
            _spread(candidate["by_top"][at - 1]["latency_cost"]),
            _spread(candidate["by_top"][0]["busiest_shard_share"]),
            f"{candidate['size_skew']['mean']:.2f}",
            f"{candidate['training_cpu_seconds']['mean']:.1f}",
        ]
        for candidate in candidates
    ]
    return [*tables, Table("Costs in per cent, balance and training time", [*header, "CPU seconds"], rows)]


def compared_relevance_tables(result: Json) -> list[Table]:
    """At one N and at one coverage. With several seeds, each figure and bound is their mean."""
    candidates = result["candidates"]
    top = min(4, max(min(candidate["shards"] for candidate in candidates) // 2, 1))
    rows = {f"{each['name']}, top={top}": each["by_top"][top - 1] for each in candidates}
    for each in candidates:
        rows |= {f"{each['name']}, coverage=0.95": row for row in each["by_coverage"] if row["coverage"] == 0.95}
    return _relevance_table(result, "method", means_of(rows))


def describe_comparison(result: Json) -> str:
    seeds = len(result["seeds"])
    runs = f"Mean ± standard deviation over {seeds} seeds." if seeds > 1 else "One seed."
    held_out = " They were held out of the log." if result["held_out"] else ""
    return f"{result['documents']:,} documents. {describe_queries(result['queries'])}{held_out} {runs}"


def _contest(title: str, header: list[str], candidates: Sequence[Json], figures: list[list[Json]]) -> Table:
    highest = [max(figure["mean"] for figure in column) for column in zip(*figures, strict=True)]
    best = frozenset(
        (row, column + 1)
        for row, line in enumerate(figures)
        for column, figure in enumerate(line)
        if figure["mean"] == highest[column]
    )
    rows = [[candidate["name"], *map(_spread, line)] for candidate, line in zip(candidates, figures, strict=True)]
    return Table(title, header, rows, best=best)


def _spread(figure: Json) -> str:
    return points(figure["mean"]) + ("" if figure["deviation"] is None else f" ±{points(figure['deviation'])}")


def _figures(row: Json) -> dict[str, str]:
    shares = {"exhaustive": row["exhaustive_coverage"], "links": row["link_coverage"]}
    if len(row["relation_coverage"]) > 1:
        shares |= {f"links: {relation}": share for relation, share in row["relation_coverage"].items()}
    shares |= {name: row[key] for key, name in _COSTS.items()}
    return {name: points(share) for name, share in shares.items() if share is not None}


def _round_counts(shards: int) -> set[int]:
    return {3, 6, 12, shards} | {2**power for power in range(shards.bit_length())}


def _shard_list(shards: Sequence[int]) -> str:
    more = len(shards) - _MAX_LISTED_SHARDS
    return ", ".join(map(str, shards[:_MAX_LISTED_SHARDS])) + (f" and {more} more" if more > 0 else "")
