"""WordNet 3.0 (Princeton University) as a constructed task: a usage example should find its sense."""

import re
from pathlib import Path

from benchmarks.corpora.data_set import write_data_set
from benchmarks.corpora.debian_packages import package_files

_PARTS_OF_SPEECH = ("noun", "verb", "adj", "adv")
_POSITION_MARK = re.compile(r"\((a|p|ip)\)$")  # where an adjective may stand
_FEWEST_WORDS = 2


def write_wordnet(folder: Path) -> None:
    files = dict(package_files("wordnet-base", lambda path: "/wordnet/data." in path))
    documents, links = [], []
    for part in _PARTS_OF_SPEECH:
        for line in files[f"./usr/share/wordnet/data.{part}"].decode().splitlines():
            if line.startswith(" "):  # the licence
                continue
            head, _, gloss = line.partition(" | ")
            offset, _, _, count, *rest = head.split()
            words = [_POSITION_MARK.sub("", word).replace("_", " ") for word in rest[: 2 * int(count, 16) : 2]]
            key, definition = part[:3] + offset, gloss.partition('"')[0].strip(" ;")
            documents.append({"id": key, "title": ", ".join(words), "text": definition})
            examples = (" ".join(example.split()) for example in re.findall(r'"([^"]+)"', gloss))
            links += [(example, key) for example in examples if len(re.findall(r"\w+", example)) >= _FEWEST_WORDS]
    write_data_set(folder, documents, links)
