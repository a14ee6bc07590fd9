"""Results as frames like the input: of its library, and with its index."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from dpslice_jax._core.optional import require
from dpslice_jax.data.origin import Origin


def frame(origin: Origin | None, columns: dict[Any, np.ndarray], *, indexed: bool = True) -> Any:
    """It is a pandas frame unless the input was another library's."""
    if origin and origin.labels is not None and origin.container != "pandas":
        cells = {str(k): a.tolist() if a.dtype == object else a for k, a in columns.items()}
        return nw.from_dict(cells, backend=origin.container).to_native()  # type: ignore[arg-type]
    found = require("pandas", "pandas").DataFrame(columns).infer_objects()
    index = origin.pandas_index() if origin and indexed else None
    return found if index is None or len(index) != len(found) else found.set_axis(index)
