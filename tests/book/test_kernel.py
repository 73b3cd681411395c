"""The compiled kernel against the Python one, which is its definition."""

import os
import subprocess
import sys

import pytest

from booktape_book import kernel
from booktape_book.kernel import plain
from booktape_book.numbers import Unstorable
from support.kernel_inputs import assert_kernels_agree, outputs

needs_compiled = pytest.mark.skipif(
    not kernel.IS_BUILT, reason="needs a C compiler when booktape is installed"
)


@needs_compiled
def test_both_kernels_give_the_same_outputs():
    assert_kernels_agree(range(100))


def test_that_input_reaches_every_kind_of_outcome():
    seen = [output for seed in range(40) for output in outputs(plain, seed)]
    texts = [text for output in seen if isinstance(output, str) for text in output.split(",")]

    assert all(kind in seen for kind in (True, False, ValueError, Unstorable, TypeError))
    assert any("E" in text for text in texts) and any(text.startswith("-") for text in texts)
    assert any(len(text.replace(".", "").strip("0")) == 38 for text in texts if "e" not in text.lower())


@pytest.mark.parametrize("size", ["9" * 28 + "." + "9" * 10, "0.0000000001", "1." + "0" * 60, "1E+3", "007"])
@pytest.mark.parametrize("price", ["9" * 24 + "." + "9" * 14, "184467.44073709551616", "0", "-0.50", "1e-14"])
def test_no_digit_and_no_spelling_is_lost(price, size):
    side = kernel.SortedLevels(-1)

    side.apply([(price, size)])

    assert (side.top(), kernel.join_levels(side)) == ([(price, size)], f"{price},{size}")


@needs_compiled
@pytest.mark.parametrize(
    ("choice", "said"),
    [
        ("", "the compiled book"),
        ("python", "BOOKTAPE_KERNEL=python"),
        ("plain", "BOOKTAPE_KERNEL=plain is ignored"),
    ],
)
def test_the_version_says_which_book_is_in_use(choice, said):
    command, environment = [sys.executable, "-m", "booktape", "--version"], {"BOOKTAPE_KERNEL": choice}

    assert said in subprocess.check_output(
        command, env=os.environ | environment, stderr=subprocess.STDOUT, text=True
    )
