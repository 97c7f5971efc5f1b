"""Machine code for a graph whose shapes are known: vector loops that allocate nothing.

`lowering` turns the graph into statements, `merging` takes out the rows that repeat,
`short_rows` and `triangles` suit the statements to their data, `schedule` fuses them into loops,
and `emit` writes those for LLVM. `program` runs these in turn.
"""
