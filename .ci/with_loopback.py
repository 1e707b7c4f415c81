"""Switch on the loopback interface of a new network namespace, then become the given command."""

import fcntl
import os
import socket
import struct
import sys

GET_FLAGS, SET_FLAGS, UP = 0x8913, 0x8914, 0x1
REQUEST = struct.Struct("16sH22x")

with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
    name, flags = REQUEST.unpack(fcntl.ioctl(handle, GET_FLAGS, REQUEST.pack(b"lo", 0)))
    fcntl.ioctl(handle, SET_FLAGS, REQUEST.pack(name, flags | UP))
os.execvp(sys.argv[1], sys.argv[1:])
