"""The static layout of a tree's symbols, which is several times as quick to parse as the context layout.

Its tables never adapt, and a symbol's table follows from its own block alone. The head of each image chooses
among fitted sets of them. ``docs/format-static.md`` specifies it.
"""
