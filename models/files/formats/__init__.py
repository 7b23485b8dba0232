"""The readers of files, each of which returns a `Table`.

`any_format.py` is the way in. It asks `detection.py` for a file's format, and calls that format's reader. Text and
workbooks share `grid_of_cells.py`, and the files of SAS, Stata, SPSS and R share `stored_dates.py`, `value_labels.py`
and `data_sets.py`.
"""
