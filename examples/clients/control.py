"""Run this as `plantwd exec control -- python3 control.py`. It needs no package."""

import contextlib
import os
import socket
import time


def main() -> None:
    notify = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    address = os.environ["NOTIFY_SOCKET"]
    while True:
        time.sleep(0.05)  # Read the sensors, compute, and write the actuators.
        with contextlib.suppress(OSError):
            notify.sendto(b"WATCHDOG=1", address)


if __name__ == "__main__":
    main()
