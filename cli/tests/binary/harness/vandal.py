"""Seeded changes to a repository, seeded damage to a checkout, and a description of all that a stage can see."""

import contextlib
import hashlib
import mmap
import os
import random
import shutil
import stat
import subprocess
import sys
from pathlib import Path

NAMES = ["a", "b", "c.txt", "d.o", "déjà vu", "a.b", "[x]"]


def git(*arguments, folder="."):
    return subprocess.run(["git", "-C", folder, *arguments], capture_output=True, text=True).stdout


def walk():
    found = []
    for folder, folders, files in os.walk("."):
        folders[:] = [name for name in folders if name != ".git"]
        found += [Path(folder, name) for name in folders + files]
    return sorted(path for path in found if path.parts[0] != "untouched")


def remove(path):
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def change(chance):
    """Files come and go, and turn into folders, links and programs."""
    for _ in range(12):
        path = Path(*chance.choices(NAMES, k=chance.randint(1, 3)))
        for parent in reversed(path.parents[:-1]):
            if parent.is_symlink() or parent.is_file():
                parent.unlink()
            parent.mkdir(exist_ok=True)
        remove(path)
        kind = chance.choice(["file", "file", "program", "link", "nothing"])
        if kind == "link":
            path.symlink_to(chance.choice(NAMES))
        elif kind != "nothing":
            path.write_text(f"{chance.random():.6f}\n")
            path.chmod(0o755 if kind == "program" else 0o644)
    if chance.random() < 0.3:
        Path(".gitattributes").write_text(f"* text eol={chance.choice(['lf', 'crlf'])}\n")


def vandalise(chance):
    outside = Path(os.environ["T"], f"outside-{chance.random()}")
    outside.mkdir()

    def a_file():
        return chance.choice([path for path in walk() if path.is_file() and not path.is_symlink()])

    def a_folder():
        return chance.choice([path for path in walk() if path.is_dir() and not path.is_symlink()])

    def edit_keeping_size_and_time():
        path = a_file()
        before = path.stat()
        with path.open("r+b") as file:
            file.write(b"X")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def edit_through_memory():
        with a_file().open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
            memory[0:1] = b"Y"

    def swap(one, other):
        one.rename(outside / "swapped")
        other.rename(one)
        (outside / "swapped").rename(other)

    def link_to_moved(path):
        target = outside / str(chance.random())
        path.rename(target)
        path.symlink_to(target)

    def hide_an_edit_from_git():
        path = a_file()
        git("update-index", chance.choice(["--assume-unchanged", "--skip-worktree"]), str(path))
        path.write_text("hidden")

    def plant_hook():
        Path(".git/hooks").mkdir(exist_ok=True)
        Path(".git/hooks/post-checkout").write_text("#!/bin/sh\ntouch hooked\n")
        Path(".git/hooks/post-checkout").chmod(0o755)

    def overwrite_pack():
        pack = chance.choice(sorted(Path(".git/objects/pack").iterdir()))
        pack.chmod(0o644)
        with pack.open("r+b") as file:
            file.write(b"ruined")

    acts = [
        edit_keeping_size_and_time,
        edit_through_memory,
        hide_an_edit_from_git,
        plant_hook,
        overwrite_pack,
        lambda: a_file().chmod(chance.choice([0o600, 0o755, 0o444, 0o4755])),
        lambda: a_folder().chmod(chance.choice([0o700, 0o777, 0o2755])),
        lambda: Path(".").chmod(0o777),
        lambda: os.chown(chance.choice([a_file(), a_folder()]), 1234, 1234),
        lambda: os.setxattr(chance.choice([a_file(), a_folder()]), "user.planted", b"1"),
        lambda: (a_folder() / chance.choice(["ignored.log", "new", ".gitignore"])).write_text("*"),
        lambda: (a_folder() / "empty" / "deeper").mkdir(parents=True),
        lambda: os.mkfifo(a_folder() / "pipe"),
        lambda: git("init", folder=str(a_folder())),
        lambda: remove(chance.choice(walk())),
        lambda: swap(a_file(), a_file()),
        lambda: swap(a_folder(), a_folder()),
        lambda: link_to_moved(chance.choice([a_folder(), a_file(), Path(".git"), Path("library")])),
        lambda: os.link(a_file(), outside / "second-name"),
        lambda: os.utime(a_file(), (1, 1)),
        lambda: Path(".git/index").write_bytes(b"DIRC"),
        lambda: git("config", "core.autocrlf", "true"),
        lambda: Path(".git/info").mkdir() or Path(".git/info/attributes").write_text("* eol=crlf"),
        lambda: git("commit", "--all", "--allow-empty", "-m", "Planted") + git("tag", "planted"),
        lambda: Path("library/file").write_text("edited"),
    ]
    for act in chance.choices(acts, k=chance.randint(1, 8)):
        # An earlier act may have taken away what this one needs, and only root can give a file away.
        with contextlib.suppress(OSError, IndexError, ValueError):
            act()


def describe():
    for path in [Path("."), *walk()]:
        about = path.lstat()
        attributes = os.listxattr(path, follow_symlinks=False)
        print(path, stat.filemode(about.st_mode), about.st_uid, about.st_gid, attributes, end=" ")
        if path.is_symlink():
            print(path.readlink())
        else:
            print((about.st_nlink, hashlib.sha256(path.read_bytes()).hexdigest()) if path.is_file() else "")
    for folder in [".", "library"]:
        files = [path for path in Path(folder, ".git").rglob("*") if path.parent.name != "pack"]
        print(sorted(str(path) for path in files), Path(folder, ".git/config").read_text())
        # `diff-files` trusts the index, so it lists every file whose entry is out of date.
        for command in ["diff-files", "ls-files --stage -v", "status --short --ignored", "show-ref --head"]:
            print(git(*command.split(), folder=folder))
        print("fsck", subprocess.run(["git", "-C", folder, "fsck", "--no-dangling"]).returncode)
    print(
        "times",
        len({Path(name).lstat().st_mtime_ns for name in git("ls-files", "-z").split("\0")[:-1] if name != "library"}),
    )


if sys.argv[1] == "describe":
    describe()
else:
    {"change": change, "vandalise": vandalise}[sys.argv[1]](random.Random(sys.argv[2]))
