"""Token ids. These need no transformers, so they also run on a tokenizers that transformers does not yet allow."""

import json

import pytest

tokenizers = pytest.importorskip("tokenizers")

from mico_os.model.bert_tokens import token_reader  # noqa: E402

pytestmark = pytest.mark.extended

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "red", "drill", "##s"]
# As tokenizers wrote it before 1.0, which is what stored models hold.
STORED = {
    "version": "1.0",
    "truncation": {"direction": "Right", "max_length": 128, "strategy": "LongestFirst", "stride": 0},
    "padding": {"strategy": {"Fixed": 128}, "direction": "Right", "pad_id": 0, "pad_type_id": 0, "pad_token": "[PAD]"},
    "added_tokens": [],
    "normalizer": {"type": "Lowercase"},
    "pre_tokenizer": {"type": "BertPreTokenizer"},
    "post_processor": {"type": "BertProcessing", "sep": ["[SEP]", 3], "cls": ["[CLS]", 2]},
    "decoder": None,
    "model": {
        "type": "WordPiece",
        "unk_token": "[UNK]",
        "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100,
        "vocab": {word: number for number, word in enumerate(WORDS)},
    },
}


def test_ids_are_cut_and_never_padded_before_and_after_storing():
    text = json.dumps(STORED)
    for _ in range(2):
        tokenizer = tokenizers.Tokenizer.from_str(text)
        ids = token_reader(tokenizer, 6)
        assert ids("Red drills") == [2, 4, 5, 6, 3]
        assert ids("saw " + "red " * 20) == [2, 1, 4, 4, 4, 3]
        assert ids("") == [2, 3]
        text = tokenizer.to_str()
