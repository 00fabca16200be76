"""Running batches on a Dask cluster. Dask itself runs a lost worker's batches again elsewhere."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

from jaxloc.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = Union[str, "Client"]
"""The address of a Dask scheduler, or a client of one."""
_Answer = TypeVar("_Answer")

_CONNECTION_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 900
"""Long enough for a batch queue to start the first worker."""


def map_on_cluster(
    scheduler: Scheduler,
    function: Callable[..., _Answer],
    shared: tuple[object, ...],
    items: Iterator[object],
) -> Iterator[_Answer]:
    """`function(*shared, item)` for every item, in the order in which they finish.

    `scheduler` is an address or a `distributed.Client`. Only a few items are under way at a time,
    which bounds the client's memory.
    """
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask: install jaxloc[cluster]") from None

    with _connected(distributed, scheduler) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # The model, once, on purpose.
        # As a task's result rather than scattered data, this outlives the workers that hold it.
        constants = client.submit(_Parcel(shared).open, pure=False)
        running = distributed.as_completed(loop=client.loop)
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            for item in itertools.islice(items, max(room, 0)):
                running.add(client.submit(_Parcel((function, item)).call, constants, pure=False))
            if running.is_empty():
                return
            yield next(running).result()


class _Parcel:
    """Hides tuples from Dask, which would look inside them for tasks."""

    def __init__(self, contents: tuple[Any, ...]) -> None:
        self.contents = contents

    def open(self) -> "_Parcel":
        return self

    def call(self, shared: "_Parcel") -> object:
        function, item = self.contents
        return function(*shared.contents, item)


@contextlib.contextmanager
def _connected(distributed: ModuleType, scheduler: Scheduler) -> Iterator["Client"]:
    """The user's own client stays open; one that is made from an address is closed afterwards."""
    with contextlib.ExitStack() as stack:
        client: Client = scheduler
        if not isinstance(scheduler, distributed.Client):
            if not scheduler:  # Dask would quietly start a cluster of its own.
                raise InputError("the scheduler's address is empty")
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECTION_TIMEOUT_S, set_as_default=False
                )
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
            stack.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"no worker joined the cluster in {_WORKER_TIMEOUT_S} s") from None
        yield client
