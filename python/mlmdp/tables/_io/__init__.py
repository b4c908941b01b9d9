"""Reads a file or a data frame into named columns, without deciding what the columns are for.

`table.read_table` is the entry point. For a file, the modules act in this order:

1. `source` opens and decompresses it, and `formats` identifies what it holds.
2. For text, `decoding` finds the encoding, with `code_pages` to guess one that is not Unicode.
3. `delimited`, with `regular_lines` for speed, or `excel` yields rows of cells, in which
   `header_detection` finds the table. `json` and `arrow` (for Parquet) need no such step, and
   neither does `frames`, which reads data frames and arrays.
4. `column_builder` turns the rows into columns, whose cells `packed` stores compactly.

The result is a `table.RawTable` of `cells.Column`s. What a cell means is decided later, by
`missing_values`, `number_formats`, `decimal_marks` and `times`. `limits` bounds the size of the
input at every step.
"""
