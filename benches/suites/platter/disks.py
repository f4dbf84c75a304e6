"""Loop devices on the model of hard disks in platter.c."""

import subprocess
from pathlib import Path

from ..rig import MIB, Device, Failure, Rig, is_mounted, run, unmount, wait_until

SOURCE = Path(__file__).resolve().parents[2] / "platter.c"


def compile_model(directory: Path) -> Path:
    flags = run("pkg-config", "--cflags", "--libs", "fuse3", check=False).split()
    if not flags:
        raise Failure("the model of hard disks needs libfuse3-dev, which is not installed")
    program = directory / "platter"
    run("cc", "-O2", SOURCE, "-o", program, *flags)
    return program


def stop(server: subprocess.Popen[bytes], directory: Path) -> None:
    try:
        unmount(directory)
    finally:
        server.kill()
        server.wait(60)


def attach(rig: Rig, image: Path) -> Device:
    device = Device(run("losetup", "--find", "--show", "--direct-io=on", image).strip())
    rig.cleanup.callback(run, "losetup", "--detach", device.path)
    # Or btrfs would take it for an SSD.
    rotational = device.sysfs / "queue/rotational"
    rig.cleanup.callback(rotational.write_text, rotational.read_text())
    rotational.write_text("1")
    return device


def start(rig: Rig, model: Path, count: int, size_bytes: int, slow: int) -> list[Device]:
    """The disks are sparse, and last as long as the rig."""
    directory = rig.directory()
    command = [str(word) for word in (model, directory, count, size_bytes // MIB, slow)]
    # In its own session, since it must outlive a Ctrl-C for the filesystems on it to unmount.
    server = subprocess.Popen(command, start_new_session=True)
    rig.cleanup.callback(stop, server, directory)
    wait_until("the model's disks", lambda: is_mounted(directory) or server.poll() is not None, timeout=60)
    if server.poll() is not None:
        raise Failure("the model of hard disks did not start")
    return [attach(rig, directory / str(index)) for index in range(count)]
