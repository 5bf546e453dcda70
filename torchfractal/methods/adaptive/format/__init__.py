"""What a file means: its syntax, its synthesis, its filter and their tables.

Released versions are frozen. No change here may alter the symbols or the picture of an existing file.
"""
