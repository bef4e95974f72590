"""The batch size at which `Portfolio` turns wide, and the one that suits a GPU or a TPU."""

import math

_LEAST_WIDENING = 1.5
_THREADS = 2**17  # About what a large GPU runs at once.
_WIDEST = 8192


def usual_width(dim: int) -> int:
    """The default batch size of `Portfolio`."""
    return max(12, 8 + 2 * int(3 * math.log(dim)))


def is_wide(dim: int, batch_size: int) -> bool:
    """Says whether a batch is clearly larger than one searcher at a time can use."""
    return batch_size >= _LEAST_WIDENING * usual_width(dim)


def width_for_accelerator(dim: int, budget: int | None) -> int:
    """Returns a batch size that fills a device, but leaves `budget` calls enough steps.

    It is a power of two, with a gene for about every thread, and 100 + 5n steps for n variables, up
    to 600. If that is not clearly wide, it is the default batch size. None stands for no budget.
    """
    width = min(max(_THREADS // dim, 256), _WIDEST)
    if budget is not None:
        width = min(width, budget // min(100 + 5 * dim, 600))
    width = 2 ** (max(int(width), 1).bit_length() - 1)
    return width if is_wide(dim, width) else usual_width(dim)
