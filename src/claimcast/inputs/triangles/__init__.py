"""The reader of triangles.

| Module | Determines |
|---|---|
| `reader`, `options` | The public function and its arguments |
| `sources` | Which tables, rows and columns of a source hold each measure |
| `table_reader` | The stages for one table, which use the modules from `layout` to `checks` |
| `layout`, `wide` | The column of each role, the basis and the orientation |
| `labels` | The meaning of open and partial periods |
| `cells` | The origin and the age of each row |
| `payments`, `snapshots` | How the rows of single claims are summed |
| `grids`, `grain` | The arrays, and changes of grain |
| `checks` | Gaps, padding, signs and rows that must not be summed |
| `combining`, `incurred` | How several tables become one set of groups, with incurred beside paid |
"""
