import os
import pty
import queue
import threading
import tty

from robot.runtime import console


def test_the_space_bar_disarms_unless_an_order_is_being_typed(monkeypatch):
    keyboard, terminal = pty.openpty()
    tty.setcbreak(terminal)
    monkeypatch.setattr(console, "_STDIN", terminal)
    orders, operator = queue.SimpleQueue(), console.Console(as_json=False)
    reader = threading.Thread(target=operator._read, args=(orders.put, True))
    reader.start()
    os.write(keyboard, b"goal 1 2\n ")
    found = [orders.get(timeout=60) for _ in range(2)]
    os.close(keyboard)
    reader.join()
    operator.close()
    os.close(terminal)
    assert found == ["goal 1 2", "disarm"]
