"""Names for the types of arrays, and of the records that kernels read."""

from typing import Any, ClassVar, get_args

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bytes = NDArray[np.int8]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]
Tensors = dict[str, NDArray[Any]]


class Record:
    """A subclass's annotations give the `dtype` of an array of records. `Annotated[Floats, n]` is n numbers."""

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        def field(kind: Any) -> Any:
            return (float, get_args(kind)[1]) if get_args(kind) else kind.dtype if issubclass(kind, Record) else kind

        cls.dtype = np.dtype([(name, field(kind)) for name, kind in cls.__annotations__.items()], align=True)
