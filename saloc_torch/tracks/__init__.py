"""Recorded motion, and the files that hold it.

`reader` offers a file to each reader in `formats`. The one that recognises it hands a `Recording` to `check`,
which makes the `Track`. The text formats share `table`, which copes with the ways people save a table.
"""
