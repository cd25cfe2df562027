"""Reading files. Every format takes the same path:

1. `files` and `formats` open a file as parts: named arrays, or the columns of a table.
2. `vocabulary` says what each name means.
3. `tables` and `matrices` read each part into curves, and `samples` joins those in one long table.
4. `assembly` runs these steps, and has `trajectories` or `runs` make the data from that table.
"""
