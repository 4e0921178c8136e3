"""Tables in and out. A file gives exactly the numbers that it holds, or a refusal that names the row.

Reading goes through these files in order:

- `text` decodes the bytes, finds the delimiter, and splits the lines into cells.
- `scans` cuts the lines into stretches of rows, and `headers` finds the header of each.
- `selection` picks the scans to read.
- `rows` drops the rows that hold no reading, and refuses those whose cells may have slipped. `totals` finds sums.
- `columns` runs those steps, and returns the wanted columns as a `Table`. `frames` makes one of a data frame.
- `numerals`, `dates` and `times` turn its cells into numbers and moments.
- `matching` asks for the columns that a problem needs, and makes readings of the rows.
- `readings` adds those to a search, and writes exports. `models` makes a model's samples of the rows instead.
"""
