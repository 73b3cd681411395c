"""Watches a folder's real system calls, to tell what a power cut would leave of it."""

import errno
import os
import shutil
import stat
from pathlib import Path


class PowerCut(BaseException):
    pass


class ForgetfulDisk:
    """Only what was fsynced survives: a file's content, or a folder's list of names.

    The `fail_at`-th write, fsync or rename raises `failure`; after a `PowerCut`, so does every later one.
    """

    def __init__(self, monkeypatch, folder, fail_at=0, failure=PowerCut):
        self.calls, self.failed = 0, False
        self._folder, self._fail_at, self._failure = folder, fail_at, failure
        self._synced, self._pins = {}, []
        for path in [folder, *folder.rglob("*")]:
            self._remember(path)
        self._root = folder.stat().st_ino
        pwrite, replace = os.pwrite, os.replace

        def write(descriptor, data, offset):
            self._step(lambda: pwrite(descriptor, data[: len(data) // 2], offset))
            return pwrite(descriptor, data, offset)

        def fsync(descriptor):
            self._step()
            self._remember(Path(f"/proc/self/fd/{descriptor}"))

        def rename(source, target):
            self._step()
            replace(source, target)

        for name, call in (("pwrite", write), ("fsync", fsync), ("replace", rename)):
            monkeypatch.setattr(os, name, call)

    def cut_power(self):
        shutil.rmtree(self._folder)
        self._restore(self._folder, self._root, is_folder=True)
        self.close()

    def close(self):
        while self._pins:
            os.close(self._pins.pop())

    def _step(self, half_done=lambda: None):
        self.calls += 1
        if self.calls == self._fail_at:
            self.failed = True
            half_done()
            raise self._failure(errno.EIO, "Input/output error")
        if self.failed and self._failure is PowerCut:
            raise PowerCut

    def _remember(self, path):
        # Held open, so that its inode number is not given to another file.
        self._pins.append(os.open(path, os.O_RDONLY))
        if stat.S_ISDIR(path.stat().st_mode):
            content = {child.name: (child.stat().st_ino, child.is_dir()) for child in path.iterdir()}
            self._pins += (os.open(child, os.O_RDONLY) for child in path.iterdir())
        else:
            content = path.read_bytes()
        self._synced[path.stat().st_ino] = content

    def _restore(self, path, inode, is_folder):
        if not is_folder:
            path.write_bytes(self._synced.get(inode, b""))
            return
        path.mkdir()
        for name, entry in self._synced.get(inode, {}).items():
            self._restore(path / name, *entry)
