"""What `metering` puts in the place of the compiled clocks and counters."""

from typing import Any

from h2dask._batch.jit import inner


@inner
def skip_two(work: Any, amount: Any) -> None:
    pass


@inner
def skip_three(work: Any, start: Any, count: Any) -> None:
    pass
