"""Let a host function's thread see Ctrl-C. Python tells only the main one, which is waiting."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

_READERS: list[socket.socket] = []


def _pending(reader: socket.socket) -> bytes:
    """The numbers of the signals that have come."""
    try:
        return reader.recv(1024, socket.MSG_PEEK)
    except OSError:  # none has, or the watch has just ended
        return b""


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Note the signals that come, unless the program handles Ctrl-C in a way of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    if _READERS or not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        _READERS.append(reader)
        try:
            yield
        finally:
            _READERS.clear()
            signal.set_wakeup_fd(earlier)
            if earlier != -1 and os.name == "posix" and (numbers := _pending(reader)):
                os.write(earlier, numbers)  # an event loop is waiting for them


def check() -> None:
    """Raise `KeyboardInterrupt` if Ctrl-C has been pressed during the watch."""
    if any(signal.SIGINT in _pending(reader) for reader in _READERS[:]):
        raise KeyboardInterrupt
