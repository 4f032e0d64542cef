"""MICO with BERT towers. Without the extra `bert`, importing this says how to install it."""

from mico_os.model.bert_tower import require_bert_extra

require_bert_extra()
