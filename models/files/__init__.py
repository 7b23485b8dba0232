"""From a file or a DataFrame to typed columns.

Start at `table.py`: a `Table` finds its columns by name and reads them as numbers, flags or labels. `column.py` holds
one column, and `cells.py`, `numbers.py`, `dates.py` and `labels.py` interpret its cells. `adam.py` knows the
conventions of CDISC ADaM. The readers in `formats/` build on these files, none of which imports from there.
"""
