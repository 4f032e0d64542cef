"""Pages that neither repeat nor skip a hit.

Only a first page is selective. Every later page comes from the whole ranking less the first page's hits, so a hit that
the first page missed opens the second. A later page must therefore learn what its first page showed.
"""
