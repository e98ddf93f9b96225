"""When a result is not reliable: for each status, its measure beside its threshold.

A *test* says the false-alarm rate that it was set for, in one column of one sound run. A *rule*
has none: it marks runs that are too small to tell. A *score* is a statistic turned into a standard
normal one. `_precedence.py` says which status wins. Nothing here knows which method ran.
"""
