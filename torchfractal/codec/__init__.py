"""Images to ``.frac`` files and back.

A file (``file``) is one or more tiles, a payload coder (``payloads``) and a sample mapping (``samples``). The
coder and the mapping are chosen once, when the file is opened or its picture is prepared, and decoding never
asks which they are.

``decoding`` opens a file, has the coder draw the wanted region of each tile, resizes in ``assembly``, and has
the mapping cast the result. ``encoding`` prepares a picture, splits it in ``tiling``, codes each ``batch`` of
tiles, and packs the file.
"""
