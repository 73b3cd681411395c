from booktape_storage.reading.arrays import Integers
from booktape_storage.reading.level_grid import Marks, Slots

def best_rows(
    held: Marks, slots: Slots, marks: Marks, floors: Integers, ends: Integers, depth: int
) -> Integers: ...
