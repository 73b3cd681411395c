"""Both ways of finding the best levels equal a dict that is filled anew for each book."""

import pytest

from booktape_book.kernel import IS_BUILT
from booktape_storage.reading import level_grid
from support.level_scan_inputs import assert_both_agree, found_by, found_naively


def test_the_definition_finds_the_best_levels():
    for seed in range(30):
        assert found_by(level_grid.best_rows, seed) == found_naively(seed), f"seed {seed}"


@pytest.mark.skipif(not IS_BUILT, reason="booktape was installed without a C compiler")
def test_the_compiled_loop_equals_its_definition():
    assert_both_agree(range(200))
