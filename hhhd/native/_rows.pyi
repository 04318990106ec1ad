import numpy as np
from numpy.typing import NDArray

def permute(batches: tuple[object, ...], order: NDArray[np.int64]) -> None:
    """Taking the batches as one array, give row n what row `order[n]` held. Uses up `order`."""
