from html.parser import HTMLParser

import pytest

from mico_os.evaluation.compare import compare
from mico_os.evaluation.evaluate import evaluate
from mico_os.evaluation.report.page import write_report
from tests.support.command import run

HOSTILE = '</td></title><script src="//example.invalid">&amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.text += data

    def loads_nothing(self):
        return "script" not in self.tags and not self.attributes & {"src", "href"} and "url(" not in self.text


def test_users_text_stays_text_in_an_evaluation(planted, tmp_path):
    result = evaluate(planted.model, planted.docs, planted.test)
    result["topics"][0] = [f"topic {HOSTILE}"]
    query = f"query {HOSTILE}\u202e\ud800"
    result["worst_queries"] = [{"query": query, "kept": 0, "wanted": 1, "shards": [0], "missed_shards": [1]}]
    for row in (*result["by_top"], *result["by_coverage"]):
        row["relation_coverage"][f"relation {HOSTILE}"] = 1
    write_report(result, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert page.loads_nothing() and page.tags.count("svg") == 3
    assert all(f"{kind} {HOSTILE}" in page.text for kind in ("topic", "query", "relation"))
    assert "\u202e" not in page.text


@pytest.mark.parametrize("shards", [1, 4])
def test_a_comparison_has_both_curves_and_each_candidates_shards(planted, tmp_path, shards):
    result = compare(planted.docs, planted.log, shards=shards, methods=["random", "kmeans"], seeds=2)
    result["candidates"][1]["name"] = result["recommendation"]["name"] = HOSTILE
    write_report(result, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert page.loads_nothing() and page.tags.count("svg") == 2 + 2 * 2
    heading = "A loss" if result["recommendation"]["engine_cost"] >= 1 else "Recommended"
    assert f"{heading}{HOSTILE}, searched with " in page.text and "nDCG@10" in page.text


def test_a_bad_destination_is_refused_and_harms_nothing(planted, tmp_path):
    before = planted.test_file.read_bytes()
    arguments = ("evaluate", "--model", planted.model_folder, "--docs", planted.docs_file, "--log", planted.test_file)
    for report, message in (
        (planted.test_file, "is an input"),
        (planted.model_folder / "model.json", "is an input"),
        (tmp_path / "absent" / "report.html", "not a writable folder"),
        (tmp_path, "is a directory"),
    ):
        assert message in run(*arguments, "--report", report, code=2).stderr
    assert planted.test_file.read_bytes() == before and not list(tmp_path.iterdir())
