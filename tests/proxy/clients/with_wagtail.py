"""A Wagtail site's life, with the recipe's settings: python with_wagtail.py PROXY_URL INDEX_PREFIX RECIPE_SETTINGS"""

import io
import json
import sys
import time
import urllib.request

import django
from django.conf import settings
from django.core.management import call_command
from django.core.paginator import Paginator

url, prefix, recipe = sys.argv[1:]
exec(recipe.replace("http://localhost:9201", url), given := {})
settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "taggit", "wagtail", "wagtail.search"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    WAGTAILSEARCH_BACKENDS={"default": given["WAGTAILSEARCH_BACKENDS"]["default"] | {"INDEX_PREFIX": prefix}},
    LANGUAGE_CODE="en",
    STATIC_URL="/static/",
)
django.setup()

from wagtail.models import Page  # noqa: E402
from wagtail.search.backends import get_search_backend  # noqa: E402


def served_by_shards():
    with urllib.request.urlopen(f"{url}/_mico/status") as response:
        return json.load(response)["indices"][f"{prefix}wagtailcore_page"]["searches"]["shards"]


def expect(word, count):
    """A result page is a count and a search. Each must be right, and in the end the shards must answer both."""
    get_search_backend().get_index_for_model(Page).refresh()
    for _ in range(2400):
        before, pages = served_by_shards(), Paginator(Page.objects.live().search(word), 10)
        shown = [page.title for number in pages.page_range for page in pages.page(number)]
        assert pages.count == len(set(shown)) == len(shown) == count, (pages.count, shown)
        assert all(word in title.split() for title in shown)
        if served_by_shards() >= before + 2:
            return
        time.sleep(0.1)
    raise AssertionError("the shards never answered")


call_command("migrate", verbosity=0)
home = Page.objects.get(depth=2)
made = [
    home.add_child(instance=Page(title=f"topic{n % 8} note{n}" + " word" * (n // 8), slug=f"p{n}")) for n in range(160)
]
call_command("update_index", stdout=io.StringIO())
expect("topic1", 20)
assert [page.title[:5] for page in Page.objects.live().autocomplete("topi")[:5]] == ["topic"] * 5
made[1].title = "zeppelin"
made[1].save()
made[9].unpublish()
made[17].delete()
expect("zeppelin", 1)
expect("topic1", 17)
call_command("update_index", stdout=io.StringIO())  # fills a new index, and swaps the alias
expect("topic1", 17)
