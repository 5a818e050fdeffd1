"""The second stage: find the tables on each sheet and select among them, before any column has a role.

`tables` scans a `cell_grid` for `anchors`, and extends each to its `rows` and `columns`, then finds its
`titles`. `catalog` selects among the results, `header_row` names their columns, and `stacking` joins them.
"""
