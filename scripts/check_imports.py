#!/usr/bin/env python3
"""Fails if an import cycle crosses a folder, or if a layer of the server imports a layer above it.

In each folder, every file and every sub-folder is one node of a graph. Files of one folder may
import each other, but a cycle must not pass through a sub-folder.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]
Graph = dict[str, dict[str, str]]

# From the top down. A layer may import only the layers after it.
SERVER_LAYERS = ["http", "services", "adapters"]
ROOT_FILES = {"lib", "main", "mod"}

COMMENT_OR_STRING = re.compile(r"""//[^\n]*|r(#*)".*?"\1|'\\?.'|"(?:\\.|[^"\\])*\"""", re.DOTALL)
TEST_MODULE = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\buse\s+([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def expand(tree: str) -> Iterator[str]:
    """The paths of a `use` tree: `a::{b, c::d}` gives `a::b` and `a::c::d`."""
    innermost = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if innermost is None:
        yield from (path.split()[0] for path in tree.split(",") if path.strip())
        return
    paths = ",".join(innermost[1] + path.strip() for path in innermost[2].split(",") if path.strip())
    yield from expand(tree[: innermost.start()] + paths + tree[innermost.end() :])


def paths_in(source: str) -> Iterator[str]:
    code = TEST_MODULE.sub("", COMMENT_OR_STRING.sub("", source))
    for tree in USE.findall(code):
        yield from expand(tree)
    yield from PATH.findall(USE.sub("", code))


def resolve(path: str, importer: Module, modules: dict[Module, Path]) -> Module | None:
    """The module of this crate that a path leads into, if any."""
    segments = path.split("::")
    module = importer
    if segments[0] not in ("crate", "super", "self") and (*importer, segments[0]) not in modules:
        return None
    for segment in segments:
        if segment == "crate":
            module = ()
        elif segment == "super":
            module = module[:-1]
        elif (*module, segment) in modules:
            module = (*module, segment)
        elif segment != "self":
            break
    return module


def graphs_of(source_folder: Path) -> dict[Module, Graph]:
    """For each folder, which of its entries import which, with one example of each import."""
    modules: dict[Module, Path] = {}
    for file in sorted(source_folder.rglob("*.rs")):
        parts = file.relative_to(source_folder).with_suffix("").parts
        modules[parts[:-1] if parts[-1] in ROOT_FILES else parts] = file
    graphs: dict[Module, Graph] = defaultdict(lambda: defaultdict(dict))
    for importer, file in modules.items():
        for path in paths_in(file.read_text()):
            imported = resolve(path, importer, modules)
            if imported is None or imported == importer:
                continue
            ours = file.relative_to(source_folder).parts
            theirs = modules[imported].relative_to(source_folder).parts
            depth = next(index for index, name in enumerate(ours) if name != theirs[index])
            graphs[ours[:depth]][ours[depth]].setdefault(theirs[depth], f"{file} imports {path}")
    return graphs


def shortest_cycle(graph: Graph, start: str) -> list[str]:
    """The imports that lead from `start` back to it, or nothing."""
    routes: dict[str, list[str]] = {start: []}
    queue = [start]
    for node in queue:
        for imported, example in graph.get(node, {}).items():
            if imported == start:
                return [*routes[node], example]
            if imported not in routes:
                routes[imported] = [*routes[node], example]
                queue.append(imported)
    return []


def problems_in(source_folder: Path) -> Iterator[str]:
    graphs = graphs_of(source_folder)
    for folder, graph in graphs.items():
        for node in graph:
            if not node.endswith(".rs") and (cycle := shortest_cycle(graph, node)):
                place = source_folder.joinpath(*folder, node)
                yield "\n  ".join([f"An import cycle crosses {place}:", *cycle])
    if source_folder.parent.name == "server":
        for index, layer in enumerate(SERVER_LAYERS):
            for above in SERVER_LAYERS[:index]:
                if example := graphs[()][layer].get(above):
                    yield f"`{layer}` is below `{above}`, but {example}"


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit("usage: scripts/check_imports.py SOURCE_FOLDER...")
    problems = [problem for folder in sys.argv[1:] for problem in problems_in(Path(folder))]
    if problems:
        sys.exit("\n".join(problems))


if __name__ == "__main__":
    main()
