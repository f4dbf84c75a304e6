"""A client and four SFTP servers on one switch. Each is a network namespace, so the real network is not touched."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from .rig import Failure, Rig, run, unmount

SERVERS = 4
SFTP_SERVER = Path("/usr/lib/openssh/sftp-server")
PORT = 115

# Stands in for sshd. Encryption at both ends would compete with plyfs for this one machine's processors.
LISTENER = """
import socket, subprocess, sys
listener = socket.create_server((sys.argv[1], int(sys.argv[2])))
print("listening", flush=True)
while True:
    with listener.accept()[0] as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        subprocess.Popen(sys.argv[3], stdin=connection, stdout=connection)
"""


class Host:
    """A network namespace, which a mount in the rig keeps alive."""

    def __init__(self, rig: Rig) -> None:
        self.path = rig.directory() / "namespace"
        self.path.touch()
        run("unshare", f"--net={self.path}", "true")
        rig.cleanup.callback(unmount, self.path)
        self.enter = ("nsenter", f"--net={self.path}")

    def run(self, *command: object) -> str:
        return run(*self.enter, *command)


def address(number: int) -> str:
    """The servers are numbered from 0, and the client comes after them."""
    return f"10.0.0.{number + 1}"


def end_with_its_children(process: subprocess.Popen[bytes]) -> None:
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Lan:
    def __init__(self, rig: Rig) -> None:
        if not SFTP_SERVER.exists():
            raise Failure(f"{SFTP_SERVER} is missing; install openssh-sftp-server and sshfs")
        self.rig = rig
        self.switch, self.client = Host(rig), Host(rig)
        self.servers = [Host(rig) for _ in range(SERVERS)]
        self.link_ends: list[tuple[Host, str]] = []
        self.switch.run("ip", "link", "add", "name", "switch", "up", "type", "bridge")
        for number, host in enumerate([*self.servers, self.client]):
            self._plug_in(host, number)
        for number in range(SERVERS):
            self._serve(number)

    def _plug_in(self, host: Host, number: int) -> None:
        port = f"port{number}"
        far_end = ("peer", "name", "lan", "netns", host.path)
        self.switch.run("ip", "link", "add", "name", port, "master", "switch", "up", "type", "veth", *far_end)
        host.run("ip", "address", "add", f"{address(number)}/24", "dev", "lan")
        # Without this, 64 KiB would travel as one packet, and the counters would miss most headers.
        host.run("ip", "link", "set", "dev", "lan", "up", "gso_max_segs", 1)
        self.link_ends += [(self.switch, port), (host, "lan")]

    def _serve(self, number: int) -> None:
        listen = [sys.executable, "-c", LISTENER, address(number), str(PORT), str(SFTP_SERVER)]
        command = [*self.servers[number].enter, *listen]
        server = subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)
        self.rig.cleanup.callback(end_with_its_children, server)
        if not (server.stdout and server.stdout.readline()):
            raise Failure(f"the server at {address(number)} did not start")

    def mount_new_disk(self, server: int, size_bytes: int) -> Path:
        """Gives the server a disk in RAM, and returns where the client has mounted it."""
        disk, point = self.rig.directory(), self.rig.directory()
        run("mount", "-t", "tmpfs", "-o", f"size={size_bytes},mode=755", "disk", disk)
        self.rig.cleanup.callback(unmount, disk)
        self.client.run("sshfs", "-o", f"directport={PORT}", f"{address(server)}:{disk}", point)
        self.rig.cleanup.callback(unmount, point)
        return point

    def limit(self, megabits_per_second: int) -> None:
        """Holds each direction of every link to this speed."""
        shape = ("tbf", "rate", f"{megabits_per_second}mbit", "burst", "256k", "latency", "50ms")
        for host, interface in self.link_ends:
            host.run("tc", "qdisc", "replace", "dev", interface, "root", *shape)

    def carried_bytes(self) -> int:
        """What the servers' interfaces have sent and received, with all headers."""
        links = (json.loads(host.run("ip", "-json", "-statistics", "link", "show", "lan"))[0] for host in self.servers)
        return sum(link["stats64"][direction]["bytes"] for link in links for direction in ("rx", "tx"))
